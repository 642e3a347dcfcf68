#include "valuation/correction.hpp"

#include <algorithm>
#include <ranges>
#include <utility>

#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

Correction::Correction(const Hedges& hedges, Ensemble& ensemble, std::size_t level, Correction* finest,
                       std::size_t width)
    : layout_(hedges.layout),
      count_(hedges.model->problem->components()),
      width_(width),
      step_(hedges, hedges.model->plan.valuation, ensemble, level,
            finest != nullptr ? &finest->step_ : nullptr, width),
      weights_(make_path_weights(*hedges.model->problem, width)),
      own_(kOwnRows * count_, width),
      first_brownians_(layout_.brownians, width),
      first_jumps_(2 * layout_.gammas * count_, width) {}

void Correction::start(std::size_t k, std::size_t n) {
  first_ = k_ = k;
  paths_ = n_ = n;
  weight_variance_ = 0;
  ancestors_.clear();
  first_transfers_.clear();
  const double* const* values = departure_.emplace(step_.depart(k, n, true)).values;
  for (std::size_t i = 0; i < count_; ++i) {
    std::copy_n(values[i], n, rows(kFirstValue)[i]);
    for (const Own row : {kSamples, kFirstHedge, kInnovation, kResidualSum, kHedgeSum})
      fill(rows(row)[i], n, 0);
  }
  weights_->reset(n);
  weights_->end(step_.ends().ended());
}

/// The first step's weights are held back from all later terms, since Z and Γ need them without those.
void Correction::hold_back(const BackwardStep::Arrival& arrival) {
  const double* running = weights_->largest();
  for (std::size_t i = 0; i < count_; ++i) {
    const BackwardStep::Outcome& own = arrival.outcomes[i];
    combine(rows(kFirstHedge)[i], n_, {{1, running, arrival.hedges[i]}});
    combine(rows(kSamples)[i], n_, {{1, running, arrival.residuals[i]}});
    if (own.innovation != nullptr) combine(rows(kInnovation)[i], n_, {{1, running, own.innovation}});
    for (std::size_t j = 0; j < layout_.gammas; ++j) {
      double* const* pair = first_jumps_.from(2 * ((i * layout_.gammas) + j));
      std::copy_n(own.increments[layout_.first_gamma() + j], n_, pair[0]);
      combine(pair[1], n_, {{1, running, own.gamma[j]}});
    }
  }
  for (std::size_t j = 0; j < layout_.brownians; ++j)
    std::copy_n(arrival.outcomes[0].increments[j], n_, first_brownians_[j]);
  std::size_t needed = 0;
  for (const Transfer& transfer : arrival.weights) needed += count_ + transfer.links.size();
  if (first_rows_.size() < needed) first_rows_ = Rows(needed, width_);
  double* const* row = first_rows_.from();
  for (const auto& [diagonal, links] : arrival.weights) {
    auto& [own, linked] = first_transfers_.emplace_back(diagonal != nullptr ? row : nullptr,
                                                        std::vector(links.begin(), links.end()));
    for (std::size_t i = 0; diagonal != nullptr && i < count_; ++i) std::copy_n(diagonal[i], n_, *row++);
    for (Link& link : linked) std::copy_n(std::exchange(link.slope, *row), n_, *row), ++row;
  }
}

void Correction::step(bool decides) {
  if (!departure_) return;
  BackwardStep::Arrival arrival = step_.arrive(std::move(*departure_));
  weight_variance_ += arrival.weight_variance;
  if (k_++ == first_) {
    hold_back(arrival);
  } else {
    weights_->carry(arrival, rows(kResidualSum), rows(kHedgeSum));
  }
  if (arrival.before_events && (decides || arrival.decision))
    weights_->multiply(arrival.before_events->slopes);
  if (arrival.decision && decides) weights_->multiply(arrival.decision->slopes);
  weights_->end(step_.ends().ended());
  departure_ = step_.go_on(std::move(arrival));
}

/// Moves the sums since the last packing to the paths that started.
void Correction::collect() {
  for (const auto& [sums, totals] : {std::pair(kResidualSum, kResidualTotal), {kHedgeSum, kHedgeTotal}}) {
    for (std::size_t i = 0; i < count_; ++i) {
      double* sum = rows(sums)[i];
      double* total = rows(totals)[i];
      if (ancestors_.empty()) std::copy_n(sum, paths_, total);
      for (std::size_t p = 0; p < ancestors_.size(); ++p) total[ancestors_[p]] += sum[p];
      fill(sum, paths_, 0);
    }
  }
}

void Correction::pack(std::span<const Copy> copies) {
  collect();
  ancestors_ = transformed(
      copies, [&](const Copy& copy) { return ancestors_.empty() ? copy.path : ancestors_[copy.path]; });
  n_ = copies.size();
  weights_->pack(copies);
  departure_ = step_.depart(k_, n_, false);
}

/// Sets `out` to `first`, plus the first step's weights times `later`.
void Correction::weigh_back(Own later, Own first, Own out) {
  double* const* from = rows(later);
  double* const* to = rows(kResidualTotal);
  for (const auto& [diagonal, links] : std::views::reverse(first_transfers_)) {
    for (std::size_t i = 0; i < count_; ++i)
      combine(to[i], n_, {{1, from[i], diagonal != nullptr ? diagonal[i] : nullptr}});
    for (const auto [result, argument, slope] : links)
      combine(to[result], n_, {{1, to[result]}, {1, slope, from[argument]}});
    from = std::exchange(to, to == rows(kHedgeTotal) ? rows(kResidualTotal) : rows(kHedgeTotal));
  }
  for (std::size_t i = 0; i < count_; ++i) combine(rows(out)[i], n_, {{1, rows(first)[i]}, {1, from[i]}});
}

void Correction::finish() {
  n_ = paths_;
  if (!ancestors_.empty()) collect();
  for (std::size_t i = 0; !ancestors_.empty() && i < count_; ++i) {
    std::copy_n(rows(kResidualTotal)[i], n_, rows(kResidualSum)[i]);
    std::copy_n(rows(kHedgeTotal)[i], n_, rows(kHedgeSum)[i]);
  }
  weigh_back(kResidualSum, kSamples, kSamples);
  weigh_back(kHedgeSum, kFirstHedge, kHedgeSum);
  for (std::size_t i = 0; i < count_; ++i)
    combine(rows(kResidualSum)[i], n_, {{1, rows(kResidualSum)[i]}, {1, rows(kInnovation)[i]}});
}

void Correction::sample_argument(std::size_t component, std::size_t entry, double* out) const {
  const double* errors = rows(kResidualSum)[component];
  if (entry < layout_.brownians) {
    combine(out, n_, {{1, errors, first_brownians_[entry]}});
    return;
  }
  double* const* pair = first_jumps_.from(2 * ((component * layout_.gammas) + entry - layout_.brownians));
  combine(out, n_, {{1, errors, pair[0]}, {1, pair[1]}});
}

}  // namespace levyfbsde::detail
