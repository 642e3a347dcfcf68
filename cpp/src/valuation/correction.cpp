#include "valuation/correction.hpp"

#include <algorithm>
#include <utility>

#include "driver/kernels.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

Correction::Correction(const Hedges& hedges, Ensemble& ensemble, std::size_t level, Correction* finest,
                       std::size_t width)
    : layout_(hedges.layout),
      step_(hedges, hedges.model->plan.valuation, ensemble, level,
            finest != nullptr ? &finest->step_ : nullptr, width),
      own_(kOwnRows, width),
      first_weights_(layout_.brownians + layout_.gammas, width),
      first_gamma_(layout_.gammas, width) {}

void Correction::start(std::size_t k, std::size_t n) {
  first_ = k_ = k;
  paths_ = n_ = n;
  weight_variance_ = 0;
  ancestors_.clear();
  std::copy_n(departure_.emplace(step_.depart(k, n, true)).value, n, own_[kFirstValue]);
  fill(own_[kWeight], n, 1);
  for (const int p : step_.ends().ended()) own_[kWeight][p] = 0;
}

/// The first step's weight is held back from all later terms, since Z and Γ need them without it.
void Correction::hold_back(const BackwardStep::Arrival& arrival) {
  const double* running = own_[kWeight];
  combine(own_[kFirstFactor], n_, {{1, running, arrival.weight}});
  combine(own_[kFirstHedge], n_, {{1, running, arrival.hedge}});
  combine(own_[kSamples], n_, {{1, running, arrival.residual}});
  fill(own_[kHedgeSum], n_, 0);
  fill(own_[kResidualSum], n_, 0);
  if (arrival.innovation != nullptr) {
    combine(own_[kResidualSum], n_, {{1, running, arrival.innovation}});
    combine(own_[kSamples], n_, {{1, own_[kSamples]}, {-1, own_[kFirstFactor], arrival.innovation}});
  }
  for (std::size_t i = 0; i < first_weights_.size(); ++i)
    std::copy_n(arrival.increments[layout_.argument(i)], n_, first_weights_[i]);
  for (std::size_t j = 0; j < layout_.gammas; ++j)
    combine(first_gamma_[j], n_, {{1, running, arrival.gamma[j]}});
}

void Correction::step() {
  if (!departure_) return;
  BackwardStep::Arrival arrival = step_.arrive(std::move(*departure_));
  double* weight = own_[kWeight];
  weight_variance_ += arrival.weight_variance;
  if (k_++ == first_) {
    hold_back(arrival);
  } else {
    kernels<DriverKernels>().carry(arrival.residual, arrival.hedge, arrival.weight, own_[kResidualSum],
                                   own_[kHedgeSum], weight, n_);
  }
  if (arrival.decision) combine(weight, n_, {{1, weight, arrival.decision->alive}});
  for (const int p : step_.ends().ended()) weight[p] = 0;
  departure_ = step_.go_on(std::move(arrival));
}

/// Moves the sums since the last packing to the paths that started.
void Correction::collect() {
  for (const auto& [sum, total] : {std::pair(kResidualSum, kResidualTotal), {kHedgeSum, kHedgeTotal}}) {
    if (ancestors_.empty()) std::copy_n(own_[sum], paths_, own_[total]);
    for (std::size_t p = 0; p < ancestors_.size(); ++p) own_[total][ancestors_[p]] += own_[sum][p];
    fill(own_[sum], paths_, 0);
  }
}

void Correction::pack(std::span<const Copy> copies) {
  collect();
  std::vector<int> ancestors;
  for (double* weight = own_[kSpare]; const auto [path, share] : copies) {
    *weight++ = share * own_[kWeight][path];
    ancestors.push_back(ancestors_.empty() ? path : ancestors_[path]);
  }
  ancestors_ = std::move(ancestors);
  n_ = copies.size();
  std::copy_n(own_[kSpare], n_, own_[kWeight]);
  departure_ = step_.depart(k_, n_, false);
}

void Correction::finish() {
  n_ = paths_;
  if (!ancestors_.empty()) {
    collect();
    std::copy_n(own_[kResidualTotal], n_, own_[kResidualSum]);
    std::copy_n(own_[kHedgeTotal], n_, own_[kHedgeSum]);
  }
  const double* factor = own_[kFirstFactor];
  combine(own_[kSamples], n_, {{1, own_[kSamples]}, {1, factor, own_[kResidualSum]}});
  combine(own_[kHedgeSum], n_, {{1, own_[kFirstHedge]}, {1, factor, own_[kHedgeSum]}});
}

}  // namespace levyfbsde::detail
