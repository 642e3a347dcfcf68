#include "hedges/scalar_hedge.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

/// The rows of the scratch. Those from the second to `kRate` are the table's functions.
enum ScalarRow : std::uint8_t {
  kState,
  kOfBrownian,
  kOfBrownianSquare,
  kOfSmall,
  kOfSmallSquare,
  kOfProduct,
  kRate,
  kJumpCount,
  kRateSum
};

/// Central differences that reach at least `widths` to each side, as far as there are nodes. Finer ripples of
/// the fit cannot blow them up.
void differentiate(const std::vector<double>& x, const double* values, const double* widths, double* out) {
  std::size_t left = 0;
  std::size_t right = 0;
  for (std::size_t i = 0; i < x.size(); ++i) {
    const double width = std::isfinite(widths[i]) ? std::abs(widths[i]) : 0;
    while (left + 1 < i && x[left + 1] <= x[i] - width) ++left;
    while (right + 1 < x.size() && (right <= i || x[right] < x[i] + width)) ++right;
    out[i] = x[right] > x[left] ? (values[right] - values[left]) / (x[right] - x[left]) : 0;
  }
}

}  // namespace

std::vector<double> ScalarHedge::tabulate_jumps(const SizeGrid& grid, const double* const* landed,
                                                const double* value, const std::vector<double>& x,
                                                double step) {
  const std::size_t n = x.size();
  const Rows changes(sizes_ + 2, n);
  double* rate = changes[sizes_];
  double* later = changes[sizes_ + 1];
  std::vector<Term> terms;
  for (std::size_t q = 0; q < sizes_; ++q) {
    combine(changes[q], n, {{1, landed[q]}, {-1, value}});
    terms.push_back({grid.masses[q], changes[q]});
  }
  // The fitted mean has the whole step's jumps ahead of it, and a jump only half of them.
  combine(rate, n, terms);
  Table rates = table_;
  rates.set(&rate, 1, 0);
  for (std::size_t q = 0; q < sizes_; ++q) {
    for (std::size_t i = 0; i < n; ++i) later[i] = x[i] + (loadings_[i] * grid.sizes[q]);
    rates.look_up(later, &later, n);
    combine(changes[q], n, {{1, changes[q]}, {-step / 2, later}, {step / 2, rate}});
  }
  changes_.resize(n * sizes_);
  std::vector<double> result(n);
  for (std::size_t q = 0; q < sizes_; ++q) {
    const bool inner = q > 0 && q + 1 < sizes_ && grid.masses[q - 1] > 0 && grid.masses[q + 1] > 0;
    const auto [left, own, right] =
        inner ? centring(grid.sizes[q] - grid.sizes[q - 1], grid.sizes[q + 1] - grid.sizes[q])
              : std::array{0.0, 1.0, 0.0};
    combine(later, n,
            {{left, changes[inner ? q - 1 : q]}, {own, changes[q]}, {right, changes[inner ? q + 1 : q]}});
    for (std::size_t i = 0; i < n; ++i) {
      const auto change = static_cast<float>(later[i]);
      result[i] += grid.masses[q] * (changes_[(i * sizes_) + q] = std::isfinite(change) ? change : 0);
    }
  }
  return result;
}

ScalarHedge::ScalarHedge(const Model& model, std::size_t k, const std::vector<JumpRule>& rules,
                         const SizeGrid& grid, Table table, Evaluator& evaluator)
    : table_(std::move(table)) {
  enum Row : std::uint8_t { kValue = kJumpCount, kSlope, kBend, kWidth, kA, kH, kAlong, kRows };
  const Problem& problem = *model.problem;
  const std::vector<double> x = table_.nodes(problem.dynamics.bounds[0]);
  const std::size_t n = x.size();
  const double step = model.step(std::min(k, model.steps() - 1));
  const Rows rows(kRows, n);
  std::ranges::copy(x, rows[kState]);
  evaluator.visit(k, rows.from(kState), n);
  evaluator.load_coefficients(false);
  std::copy_n(evaluator.differentiate(Slice::kMean, rows[kValue])[0], n, rows[kSlope]);
  fill(rows[kAlong], n, 1);
  if (!problem.diffusion[0].empty())
    combine(rows[kA], n, {evaluator.times(problem.diffusion[0][0], rows[kAlong])});
  combine(rows[kWidth], n, {{std::sqrt(step / 2), rows[kA]}});
  const bool jumps = !rules.empty() && !problem.jump[0].empty();
  if (jumps) {
    sizes_ = grid.sizes.size();
    small_variance_ = grid.small_variance / (rules[0].scale * rules[0].scale);
    combine(rows[kH], n, {evaluator.times(problem.jump[0][0], rows[kAlong])});
    for (std::size_t i = 0; i < n; ++i) loadings_.push_back(std::isfinite(rows[kH][i]) ? rows[kH][i] : 0);
    for (std::size_t i = 0; i < n; ++i)
      rows[kWidth][i] = std::hypot(rows[kWidth][i], loadings_[i] * std::sqrt(grid.small_variance * step / 2));
    combine(rows[kH], n, {{rules[0].scale, rows[kH]}});
    evaluator.land(Slice::kMean, rows[kValue], rules);
    rates_ = tabulate_jumps(grid, evaluator.landed(0), evaluator.at_rest(0), x, step);
    std::ranges::copy(rates_, rows[kRate]);
    // After the large jumps none of them is ahead.
    differentiate(x, rows[kRate], rows[kWidth], rows[kAlong]);
    combine(rows[kSlope], n, {{1, rows[kSlope]}, {-step, rows[kAlong]}});
  }
  combine(rows[kOfBrownian], n, {{1, rows[kA], rows[kSlope]}});
  combine(rows[kOfSmall], n, {{1, rows[kH], rows[kSlope]}});
  differentiate(x, rows[kSlope], rows[kWidth], rows[kBend]);
  for (const auto& [loading, first, second] :
       {std::array{+kA, +kOfBrownian, +kOfBrownianSquare}, {+kH, +kOfSmall, +kOfSmallSquare}}) {
    // At order 2 the loading moves with the state during the step, which gives Milstein's terms.
    if (model.level.order == 2) {
      differentiate(x, rows[first], rows[kWidth], rows[kAlong]);
    } else {
      combine(rows[kAlong], n, {{1, rows[loading], rows[kBend]}});
    }
    combine(rows[second], n, {{0.5, rows[loading], rows[kAlong]}});
    combine(rows[kOfProduct], n, {{1, rows[kOfProduct]}, {0.5, rows[kA + kH - loading], rows[kAlong]}});
  }
  table_.set(rows.from(kOfBrownian), jumps ? kRate : kOfBrownianSquare, kOfProduct);
}

void ScalarHedge::evaluate(const double* const* increments, std::span<const LargeJump> jumps, double step,
                           const Rows& scratch, double* out, std::size_t n) const {
  double* state = scratch[kState];
  double* counts = scratch[kJumpCount];
  double* rate_sums = scratch[kRateSum];
  fill(out, n, 0);
  for (const auto& [p, size, place] : jumps) {
    const auto [i, share] = table_.place(state[p]);
    const float* near = changes_.data() + (i * sizes_) + place.node;
    const float* far = near + sizes_;
    const float here = near[0] + (place.share * (near[1] - near[0]));
    const float there = far[0] + (place.share * (far[1] - far[0]));
    out[p] += here + (share * (there - here));
    rate_sums[p] += rates_[i] + (share * (rates_[i + 1] - rates_[i]));
    counts[p] += 1;
    state[p] += size * (loadings_[i] + (share * (loadings_[i + 1] - loadings_[i])));
  }
  table_.look_up(state, scratch.from(kOfBrownian), n);
  double* first = scratch[kOfBrownian];
  const double* square = scratch[kOfBrownianSquare];
  if (sizes_ == 0) {
    combine(first, n, {{1, first}, {1, square, increments[0]}});
    combine(out, n, {{1, first, increments[0]}, {-step, square}});
    return;
  }
  double* rate = scratch[kRate];
  for (const LargeJump& jump : jumps) {
    const int p = jump.path;
    rate[p] = (rate[p] + std::exchange(rate_sums[p], 0)) / (1 + std::exchange(counts[p], 0));
  }
  double* small = scratch[kOfSmall];
  combine(first, n, {{1, first}, {1, square, increments[0]}, {1, scratch[kOfProduct], increments[1]}});
  combine(small, n, {{1, small}, {1, scratch[kOfSmallSquare], increments[1]}});
  combine(out, n,
          {{1, out},
           {1, first, increments[0]},
           {1, small, increments[1]},
           {-step, square},
           {-step * small_variance_, scratch[kOfSmallSquare]},
           {-step, rate}});
}

}  // namespace levyfbsde::detail
