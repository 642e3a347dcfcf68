#include "feedback/feedback_rule.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <span>
#include <utility>

#include "functions/graph.hpp"
#include "kernels/row_math.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

FeedbackRule::FeedbackRule(const Hamiltonian& hamiltonian, Reader read, std::size_t width)
    : hamiltonian_(hamiltonian),
      feedback_(*hamiltonian.feedback),
      read_(std::move(read)),
      used_(hamiltonian.held + feedback_.size(), true),
      moved_(hamiltonian.d, width),
      spacings_(hamiltonian.d, width),
      boundary_(1, width),
      readings_(2 * static_cast<std::size_t>(hamiltonian.components) * (1 + hamiltonian.d), width),
      slopes_(hamiltonian.slopes.function ? hamiltonian.slopes.function->outputs() : 0, width),
      implied_(hamiltonian.implied ? feedback_.coupled() : 0, width) {
  for (int c = 0; c < hamiltonian.components; ++c) {
    for (int i = hamiltonian.curvature(c, 0, 0); i < hamiltonian.value(c + 1); ++i)
      used_[i] = hamiltonian.reads(i);
  }
  for (const Hamiltonian::Landing& landing : hamiltonian.landings) {
    used_[landing.value(0)] = std::ranges::any_of(iota(hamiltonian.components),
                                                  [&](int c) { return hamiltonian.reads(landing.value(c)); });
  }
  storage_ = Rows(1 + std::ranges::count(used_, true), width);
  for (std::size_t next = 0; const bool used : used_) rows_.push_back(storage_[used ? ++next : 0]);
  if (feedback_.controlled() > 0) {
    optimiser_.emplace(
        hamiltonian, held() + feedback_.coupled(),
        [this](const Function& function, double* const* out) { evaluate(function, out); }, width);
  }
}

void FeedbackRule::read(const double* const* point, Hamiltonian::Exit exit, double* const* out) {
  read_(point, n_, exit == Hamiltonian::Exit::jump, out);
  if (exit == Hamiltonian::Exit::bridge && hamiltonian_.watched && optimiser_ && out[0] != nullptr) {
    std::vector<double*> values(1 + hamiltonian_.d);
    const double* boundary = values[0] = boundary_[0];
    read_(point, n_, true, values.data());
    for (std::size_t p = 0; p < n_; ++p) {
      if ((out[0][p] - boundary[p]) * (rows_[hamiltonian_.value(0)][p] - boundary[p]) <= 0) continue;
      out[0][p] = boundary[p];
      for (double* slope : std::span(out + 1, hamiltonian_.d)) {
        if (slope != nullptr) slope[p] = 0;
      }
    }
  }
  for (std::size_t i = 0; i < scales_->tails.size(); ++i) {
    const auto [edge, curvature] = scales_->tails[i];
    const double* x = point[1 + (i / 2)];
    double* slope = out[1 + (i / 2)];
    if (curvature == 0) continue;
    if (const auto [least, greatest] = extremes(x, n_); i % 2 == 0 ? least >= edge : greatest <= edge)
      continue;
    for (std::size_t p = 0; p < n_; ++p) {
      const double beyond = i % 2 == 0 ? std::min(x[p] - edge, 0.0) : std::max(x[p] - edge, 0.0);
      if (out[0] != nullptr) out[0][p] += curvature * beyond * beyond / 2;
      if (slope != nullptr) slope[p] += curvature * beyond;
    }
  }
}

/// The spacing that keeps a proportional component well clear of 0.
double FeedbackRule::widest(int j, std::size_t p) const {
  return hamiltonian_.proportional[j] ? std::abs(rows_[1 + j][p]) / 2 : HUGE_VAL;
}

/// The Hessian's column j, down to its diagonal. That entry is a second difference, which no ripple of the
/// fit can give the wrong sign.
void FeedbackRule::read_curvature(int j) {
  const int d = hamiltonian_.d;
  const int each = hamiltonian_.components * (1 + d);
  std::vector<double*> out(2 * static_cast<std::size_t>(each));
  std::vector<std::pair<int, int>> wanted;  // a component of Y, and one of x
  for (int c = 0; c < hamiltonian_.components; ++c) {
    for (int i = 0; i <= j; ++i) {
      if (!used_[hamiltonian_.curvature(c, i, j)]) continue;
      wanted.emplace_back(c, i);
      const int place = (c * (1 + d)) + (i < j ? 1 + i : 0);
      for (const int row : {place, each + place}) out[row] = readings_[row];
    }
  }
  if (wanted.empty()) return;
  const Interval bounds = hamiltonian_.bounds[j];
  const auto [x, spacing] = std::array<const double*, 2>{rows_[1 + j], spacings_[j]};
  std::vector<const double*> point(rows_.begin(), rows_.begin() + 1 + d);
  point[1 + j] = moved_[0];
  for (const int side : {-1, 1}) {
    for (std::size_t p = 0; p < n_; ++p) moved_[0][p] = bounds.clamp(x[p] + (side * spacing[p]));
    read(point.data(), Hamiltonian::Exit::bridge, &out[side > 0 ? each : 0]);
  }
  for (const auto& [c, i] : wanted) {
    const int place = (c * (1 + d)) + (i < j ? 1 + i : 0);
    const auto [below, above, value, slope] = std::array<const double*, 4>{
        out[place], out[each + place], rows_[hamiltonian_.value(c)], rows_[hamiltonian_.value(c) + 1 + j]};
    double* entry = rows_[hamiltonian_.curvature(c, i, j)];
    for (std::size_t p = 0; p < n_; ++p) {
      const double down = std::min(spacing[p], x[p] - bounds.lower);
      const double up = std::min(spacing[p], bounds.upper - x[p]);
      const double rise =
          i < j ? above[p] - below[p] : above[p] + below[p] - (2 * value[p]) - (slope[p] * (up - down));
      const double run = i < j ? up + down : ((up * up) + (down * down)) / 2;
      entry[p] = run > 0 ? rise / run : 0;
    }
  }
}

/// A control that a convex ripple has lured would carry the path far beyond it, and lose. That would deepen
/// the ripple for the next step. So the curvature is read as far as the step reaches under the control.
/// `moved_` has the volatilities. Returns whether any spacing grew.
bool FeedbackRule::widen(int j, double step) {
  constexpr double kLeastGrowth = 1.5;
  constexpr double kMostGrowth = 4;
  const double reach = std::sqrt(3 * step);  // of Gauss and Hermite's three points
  bool grew = false;
  for (std::size_t p = 0; p < n_; ++p) {
    double& spacing = spacings_[j][p];
    const double wanted = std::min(reach * moved_[j][p], widest(j, p));
    grew |= wanted > kLeastGrowth * spacing;
    spacing = wanted > kLeastGrowth * spacing ? std::min(wanted, kMostGrowth * spacing) : spacing;
  }
  return grew;
}

/// Reads Y after the jumps that depend on θ, or after all.
void FeedbackRule::land(bool all) {
  const int d = hamiltonian_.d;
  const auto due = [&](const Hamiltonian::Landing& one) { return used_[one.value(0)] && all != one.varies; };
  if (!hamiltonian_.changes || std::ranges::none_of(hamiltonian_.landings, due)) return;
  std::vector<const double*> point(rows_.begin(), rows_.begin() + 1 + d);
  point.insert(point.end(), held(), held() + feedback_.size());
  point.insert(point.end(), {rows_[hamiltonian_.step], rows_[hamiltonian_.step + 1]});
  std::vector<double*> out;
  for (const Hamiltonian::Landing& one : hamiltonian_.landings)
    out.insert(out.end(), &rows_[one.first], &rows_[one.value(0)]);
  hamiltonian_.changes->evaluate(point.data(), out.data(), n_);
  for (const Hamiltonian::Landing& one : hamiltonian_.landings) {
    if (!due(one)) continue;
    checkpoint();
    point.assign(rows_.begin(), rows_.begin() + 1 + d);
    out.assign(static_cast<std::size_t>(hamiltonian_.components) * (1 + d), nullptr);
    for (std::size_t m = 0; m < one.moved.size(); ++m) {
      const int i = one.moved[m];
      const Interval bounds = hamiltonian_.bounds[i];
      double* x = moved_[i];
      if (!combine(x, n_, {{1, point[1 + i]}, {1, rows_[one.first + m]}}) || bounds.bounded()) {
        for (std::size_t p = 0; p < n_; ++p)
          x[p] = std::isfinite(x[p]) ? bounds.clamp(x[p]) : point[1 + i][p];
      }
      point[1 + i] = x;
      for (int c = 0; one.varies && c < hamiltonian_.components; ++c)
        out[(c * (1 + d)) + 1 + i] = rows_[one.value(c) + 1 + m];
    }
    for (int c = 0; c < hamiltonian_.components; ++c)
      out[static_cast<std::size_t>(c) * (1 + d)] = rows_[one.value(c)];
    read(point.data(), one.exit, out.data());
  }
}

void FeedbackRule::evaluate(const Function& function, double* const* out) {
  land(false);
  function.evaluate(rows_.data(), out, n_);
}

void FeedbackRule::set_entry(std::size_t r, std::size_t p, double value) const {
  held()[r][p] = hamiltonian_.bounds[hamiltonian_.d + r].clamp(value);
}

/// One step toward θ = G and s = ∂K / ∂θ, at the points that are still open. Returns whether any is.
bool FeedbackRule::iterate(int round) {
  constexpr double kSettled = 1e-3;   // what is left enters y0 squared, since s corrects it
  constexpr double kRounding = 1e-9;  // of Y
  const std::size_t coupled = feedback_.coupled();
  evaluate(*hamiltonian_.slopes.function, slopes_.from());
  if (hamiltonian_.implied) hamiltonian_.implied->evaluate(rows_.data(), implied_.from(), n_);
  for (std::size_t e = hamiltonian_.components; const auto& [component, r] : hamiltonian_.slopes.places) {
    const double* slope = slopes_[e++];
    if (r >= coupled) continue;
    double* multiplier = multipliers(component)[r];
    if (round == 0) std::copy_n(slope, n_, multiplier);
    for (std::size_t p = 0; round > 0 && p < n_; ++p) multiplier[p] = open_[p] ? slope[p] : multiplier[p];
  }
  if (!hamiltonian_.implied) return false;
  for (std::size_t p = 0; p < n_; ++p) {
    if (!open_[p]) continue;
    const double rounding = kRounding * std::abs(rows_[hamiltonian_.value(0)][p]);
    bool moves = round == 0;
    for (std::size_t r = 0; r < coupled; ++r) {
      const double before = held()[r][p];
      if (std::isfinite(implied_[r][p])) set_entry(r, p, implied_[r][p]);
      moves = moves || std::abs(held()[r][p] - before) > (kSettled * std::abs(before)) + rounding;
    }
    open_[p] = moves;
  }
  return std::ranges::count(open_, true) > 0;
}

void FeedbackRule::solve(const double* const* point, const FeedbackScales& scales, double step,
                         std::size_t n) {
  constexpr int kMostWidenings = 4;
  const int d = hamiltonian_.d;
  n_ = n;
  std::vector<double*> out;
  for (int i = 0; i <= d; ++i) std::copy_n(point[i], n, rows_[i]);
  for (int c = 0; c < hamiltonian_.components; ++c)
    out.insert(out.end(), &rows_[hamiltonian_.value(c)], &rows_[hamiltonian_.value(c) + 1 + d]);
  scales_ = &scales;
  read(point, Hamiltonian::Exit::none, out.data());
  fill(rows_[hamiltonian_.step], n, step);
  fill(rows_[hamiltonian_.step + 1], n, scales.spacings[0]);
  for (int j = 0; j < d; ++j) {
    for (std::size_t p = 0; p < n; ++p) spacings_[j][p] = std::min(scales.spacings[j], widest(j, p));
  }
  std::vector<const double*> state(point, point + 1 + d);
  state.insert(state.end(), held(), held() + feedback_.size());
  std::vector<int> columns = iota(d);
  for (int round = 0; !columns.empty(); ++round) {
    for (const int j : columns) read_curvature(j);
    settle();
    if (!hamiltonian_.noises || round == kMostWidenings) return;
    hamiltonian_.noises->evaluate(state.data(), moved_.from(), n);
    columns = iota(d);
    std::erase_if(columns, [&](int j) { return !widen(j, step); });
  }
}

const double* FeedbackRule::regrets(const double* const* control) {
  double* const* values = readings_.from();
  evaluate(*hamiltonian_.objective, values);
  for (std::size_t r = feedback_.coupled(); r < feedback_.size(); ++r)
    std::copy_n(control[r - feedback_.coupled()], n_, held()[r]);
  evaluate(*hamiltonian_.objective, values + 1);
  for (std::size_t p = 0; p < n_; ++p) values[0][p] = std::abs(values[0][p] - values[1][p]);
  return values[0];
}

void FeedbackRule::settle() {
  constexpr int kMostRounds = 64;  // which settle a contraction by 0.9
  const std::size_t coupled = feedback_.coupled();
  const std::size_t n = n_;
  const auto reset = [&](std::size_t p) {
    for (std::size_t r = 0; r < coupled; ++r) {
      const int place = feedback_.arguments[r];
      set_entry(r, p, place < hamiltonian_.components ? rows_[hamiltonian_.value(place)][p] : 0);
      for (int c = 0; hamiltonian_.implied && c < hamiltonian_.components; ++c) multipliers(c)[r][p] = 0;
    }
  };
  for (std::size_t p = 0; coupled > 0 && p < n; ++p) reset(p);
  for (std::size_t r = coupled; r < feedback_.size(); ++r) fill(held()[r], n, feedback_.reference[r]);
  open_.assign(n, true);
  land(true);
  for (int round = 0; round < kMostRounds; ++round) {
    if (optimiser_) optimiser_->run(scales_->limits, n);
    if (coupled == 0 || !iterate(round)) return;
  }
  for (std::size_t p = 0; p < n; ++p) {
    if (open_[p]) reset(p);
  }
}

}  // namespace levyfbsde::detail
