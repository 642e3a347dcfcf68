#include "basis/learning.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <numeric>
#include <utility>
#include <vector>

#include "kernels/row_math.hpp"
#include "numerics/linear_algebra.hpp"
#include "regression/kernels.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {
namespace {

using Vector = std::vector<double>;
using Spline = Ridge::Spline;

constexpr std::size_t kWeights = std::tuple_size_v<Spline>;
constexpr auto kLastKnot = static_cast<double>(Ridge::kIntervals);
constexpr double kFlatKnots = 2;  // so far from an end, no B-spline reaches it
constexpr double kExact = 1e-9;   // a misfit that nothing downstream could notice

/// How long an index is refined: for so many sweeps, while each leaves less than that share of the misfit.
struct Patience {
  int sweeps;
  double share;
};
constexpr Patience kFollowing{4, 0.7};
constexpr Patience kSettling{24, 0.95};  // ridges leave a saddle slowly

double inner(const Vector& a, const Vector& b) {
  return std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
}

void add_multiple(Vector& to, double factor, const Vector& from) {
  for (std::size_t i = 0; i < to.size(); ++i) to[i] += factor * from[i];
}

void multiply_all(auto& values, double factor) {
  for (double& value : values) value *= factor;
}

/// The three quadratic B-splines that live at u.
struct Splines {
  explicit Splines(double u)
      : inside(u > 0 && u < kLastKnot),
        first(inside ? static_cast<std::size_t>(u) : (u > 0 ? Ridge::kIntervals - 1 : 0)),
        t(inside ? u - static_cast<double>(first) : (u > 0 ? 1 : 0)),
        values{(1 - t) * (1 - t) / 2, 0.5 + (t * (1 - t)), t * t / 2} {}

  [[nodiscard]] double of(const Spline& a) const {
    return (values[0] * a[first]) + (values[1] * a[first + 1]) + (values[2] * a[first + 2]);
  }
  [[nodiscard]] double slope(const Spline& a) const {
    return inside ? ((1 - t) * (a[first + 1] - a[first])) + (t * (a[first + 2] - a[first + 1])) : 0;
  }

  bool inside;
  std::size_t first;
  double t;
  std::array<double, 3> values;
};

/// Sets a row for each B-spline.
void set_splines(const double* u, double* const* rows, std::size_t n) {
  for (std::size_t m = 0; m < kWeights; ++m) fill(rows[m], n, 0);
  for (std::size_t p = 0; p < n; ++p) {
    const Splines at(u[p]);
    for (std::size_t i = 0; i < at.values.size(); ++i) rows[at.first + i][p] = at.values[i];
  }
}

/// `gain` times the index, as a function of y where x = origin + units y.
RidgeIndex in_other_units(RidgeIndex index, const Vector& origin, const Vector& units, double gain) {
  const std::size_t d = origin.size();
  for (std::size_t i = 0; i < d; ++i) {
    index.centre[i] = (index.centre[i] - origin[i]) / units[i];
    index.linear[i] *= gain * units[i];
    for (std::size_t j = 0; !index.form.empty() && j < d; ++j)
      index.form[(i * d) + j] *= gain * (units[i] * units[j]);
  }
  for (Ridge& ridge : index.ridges) {
    ridge.offset += inner(ridge.direction, origin);
    for (std::size_t i = 0; i < d; ++i) ridge.direction[i] *= units[i];
    multiply_all(ridge.slope, gain);
  }
  return index;
}

/// Normal equations with one right-hand side, as `solve_normal_equations` takes them.
struct Equations {
  explicit Equations(std::size_t size) : size(size), sums((size + 1) * size) {}

  /// `columns` ends with the response.
  void add(const Rows& columns, std::size_t n) {
    arithmetic().add_products(columns.from(), size + 1, columns.from(), size, true, sums.data(), size, n);
  }
  /// Of the second differences of a spline, whose changes are the unknowns from `first` on.
  void penalise(std::size_t first, const Spline& spline, double precision) {
    constexpr std::array kDifference{1.0, -2.0, 1.0};
    for (std::size_t m = 0; m + 2 < kWeights; ++m) {
      const double present = spline[m] - (2 * spline[m + 1]) + spline[m + 2];
      for (std::size_t i = 0; i < kDifference.size(); ++i) {
        sums[(size * size) + first + m + i] -= precision * kDifference[i] * present;
        for (std::size_t j = 0; j <= i; ++j)
          sums[((first + m + i) * size) + first + m + j] += precision * kDifference[i] * kDifference[j];
      }
    }
  }
  [[nodiscard]] Vector solve(double damping) const {
    Vector system = sums;
    for (std::size_t i = 0; i < size; ++i) system[i * (size + 1)] *= 1 + damping;
    solve_normal_equations(system, size);
    return {system.end() - static_cast<std::ptrdiff_t>(size), system.end()};
  }

  std::size_t size;
  Vector sums;
};

/// Fits an index to points of mean 0 and variance 1, whose gradients have a mean square of 1.
///
/// A sweep has three steps, and none takes more than d² for a point. Outside the span of the ridges their
/// directions enter linearly, and so does the quadratic part. All that is left has a few dimensions, and
/// takes a step of Levenberg and Marquardt.
class IndexFit {
 public:
  IndexFit(Rows x, Rows gradient, const double* value, std::size_t n, RidgeIndex start)
      : d_(x.size()),
        n_(n),
        x_(std::move(x)),
        gradient_(std::move(gradient)),
        inner_(d_, n),
        residual_(d_, n),
        link_splines_(kWeights, n),
        u_(RidgeIndex::kMostRidges, n),
        slopes_(RidgeIndex::kMostRidges, n),
        curvatures_(RidgeIndex::kMostRidges, n),
        own_(kOwnRows, n),
        state_{std::move(start), {}} {
    // A payoff that is flat at its least or greatest value has a step in its link there.
    const auto [least, greatest] = extremes(value, n);
    const auto gap = [&](double end) { return std::count(value, value + n, end) > 1 ? kFlatKnots : 0; };
    const double low = gap(least);
    const double factor =
        std::isnormal(greatest - least) ? (kLastKnot - low - gap(greatest)) / (greatest - least) : 0;
    for (std::size_t p = 0; p < n; ++p)
      own_[kSpare][p] =
          value[p] == least ? 0 : (value[p] == greatest ? kLastKnot : low + (factor * (value[p] - least)));
    set_splines(own_[kSpare], link_splines_.from(), n);
    state_.link.fill(1);
    evaluate();
    adjust({});
  }

  [[nodiscard]] double misfit() const { return state_.index.misfit; }

  /// With a link whose mean square is 1, and that mean square's root.
  [[nodiscard]] std::pair<RidgeIndex, double> result() const {
    return {state_.index, std::sqrt(dot(own_[kLink], own_[kLink]) / static_cast<double>(n_))};
  }

  void refine(Patience patience) {
    place_knots();
    for (int sweep = 0; sweep < patience.sweeps && misfit() > kExact; ++sweep) {
      checkpoint();
      const double before = misfit();
      const std::vector<Vector> axes = span();
      const auto both = [&] { turn_ridges(axes), evaluate(), regress_quadratic(); };
      if (axes.empty() || axes.size() == d_ || !improves(both)) improves([&] { regress_quadratic(); });
      adjust(span());
      if (misfit() > patience.share * before) return;
    }
  }

  /// Moves the gradients of the few worst points toward the fit. They lie where the later fit had no points,
  /// and each would be given a ridge of its own.
  void trim() {
    constexpr double kKept = 0.97;
    double* sizes = own_[kSpare];
    fill(sizes, n_, 0);
    for (std::size_t i = 0; i < d_; ++i) combine(sizes, n_, {{1, sizes}, {1, residual_[i], residual_[i]}});
    Vector sorted(sizes, sizes + n_);
    const auto limit = sorted.begin() + static_cast<std::ptrdiff_t>(kKept * static_cast<double>(n_));
    std::ranges::nth_element(sorted, limit);
    for (std::size_t p = 0; p < n_; ++p) sizes[p] = sizes[p] > *limit ? 1 - std::sqrt(*limit / sizes[p]) : 0;
    for (std::size_t i = 0; i < d_; ++i)
      combine(gradient_[i], n_, {{1, gradient_[i]}, {-1, sizes, residual_[i]}});
    evaluate();
  }

  /// Adds a form or ridges for as long as they take a good part of what is left.
  void grow(double negligible) {
    constexpr double kLeft = 0.7;    // chance leaves at least 7/8, with four points for each component
    constexpr double kWhole = 0.99;  // of the residual: ridges that hold so much need no form
    const auto gains = [&](const auto& addition) {
      return improves([&] { addition(), refine(kSettling), refine(kFollowing); }, kLeft);
    };
    for (bool may_curve = state_.index.form.empty() && d_ <= kMostFormComponents; misfit() > negligible;) {
      double held = 0;
      const std::vector<Vector> found = residual_directions(kWhole, held);
      if (may_curve && (held < kWhole || 2 * found.size() > d_)) {
        may_curve = false;
        if (gains([&] { state_.index.form.resize(d_ * d_); })) continue;
      }
      const auto add_ridges = [&] {
        for (const Vector& direction : found) state_.index.ridges.push_back({direction});
      };
      if (found.empty() || !gains(add_ridges)) return;
    }
  }

 private:
  enum Own : std::uint8_t { kLink, kSpare, kOwnRows };

  struct State {
    RidgeIndex index;
    Spline link;
  };

  [[nodiscard]] double dot(const double* a, const double* b) const { return arithmetic().dot(a, b, n_); }

  void project(const Vector& weights, const Rows& rows, double* out, double offset = 0) const {
    kernels<RegressionKernels>().multiply(weights.data(), &offset, 1, rows.from(), d_, &out, n_);
  }

  /// Sets all rows and the misfit from the state.
  void evaluate() {
    RidgeIndex& index = state_.index;
    std::vector<Term> terms;
    for (std::size_t m = 0; m < kWeights; ++m) terms.push_back({state_.link[m], link_splines_[m]});
    combine(own_[kLink], n_, terms);
    terms.clear();
    for (std::size_t j = 0; const Ridge& ridge : index.ridges) {
      project(ridge.direction, x_, u_[j], ridge.offset);
      for (std::size_t p = 0; p < n_; ++p) {
        const Splines at(u_[j][p]);
        slopes_[j][p] = at.of(ridge.slope);
        curvatures_[j][p] = at.slope(ridge.slope);
      }
      terms.push_back({0, slopes_[j++]});
    }
    const bool curved = !index.form.empty();
    if (curved) {
      kernels<RegressionKernels>().multiply(index.form.data(), index.linear.data(), d_, x_.from(), d_,
                                            inner_.from(), n_);
      terms.emplace_back();
    }
    index.misfit = 0;
    for (std::size_t i = 0; i < d_; ++i) {
      for (std::size_t j = 0; j < index.ridges.size(); ++j) terms[j].k = index.ridges[j].direction[i];
      if (curved) terms.back() = {1, inner_[i]};
      combine(inner_[i], n_, terms, curved ? 0 : index.linear[i]);
      combine(residual_[i], n_, {{1, gradient_[i]}, {-1, own_[kLink], inner_[i]}});
      index.misfit += dot(residual_[i], residual_[i]) / static_cast<double>(n_);
    }
  }

  /// Keeps a change if it leaves less than that share of the misfit.
  bool improves(const auto& change, double share = 1) {
    State before = state_;
    change();
    evaluate();
    if (misfit() < share * before.index.misfit) return true;
    state_ = std::move(before);
    evaluate();
    return false;
  }

  /// Spreads each ridge's knots a little beyond the points, of which a few far ones get none.
  void place_knots() {
    constexpr double kMostDeviations = 4.5;
    constexpr double kMargin = 0.1;  // of the range, on each side
    for (std::size_t j = 0; Ridge& ridge : state_.index.ridges) {
      double* u = u_[j++];
      project(ridge.direction, x_, u);
      const double reach = kMostDeviations * std::sqrt(dot(u, u) / static_cast<double>(n_));
      const auto [least, greatest] = extremes(u, n_);
      const double range = std::min(greatest, reach) - std::max(least, -reach);
      if (!std::isnormal(range)) continue;
      const double low = std::max(least, -reach) - (kMargin * range);
      const double width = (1 + (2 * kMargin)) * range / kLastKnot;
      const Ridge old = ridge;
      for (std::size_t m = 0; m < kWeights; ++m) {
        const auto at = [&](double knot) {
          return Splines(old.offset + low + (width * (static_cast<double>(m) + knot))).of(old.slope);
        };
        ridge.slope[m] = width * ((2 * at(-0.5)) - ((at(-1) + at(0)) / 2));  // exact for a quadratic
      }
      multiply_all(ridge.direction, 1 / width);
      ridge.offset = -low / width;
    }
    evaluate();
  }

  /// Orthonormal axes of the ridges' directions.
  [[nodiscard]] std::vector<Vector> span() const {
    constexpr double kDependent = 1e-8;  // of a squared length
    std::vector<Vector> axes;
    for (const Ridge& ridge : state_.index.ridges) {
      Vector rest = ridge.direction;
      for (const Vector& axis : axes) add_multiple(rest, -inner(rest, axis), axis);
      if (!(inner(rest, rest) > kDependent * inner(ridge.direction, ridge.direction))) continue;
      multiply_all(rest, 1 / std::sqrt(inner(rest, rest)));
      axes.push_back(std::move(rest));
    }
    return axes;
  }

  /// Regresses the residual outside the span on the ridges' slopes, beside what the quadratic part can take.
  void turn_ridges(const std::vector<Vector>& axes) {
    constexpr double kDamping = 1e-5;  // holds a ridge that is hardly more than that part
    std::vector<Ridge>& ridges = state_.index.ridges;
    const std::size_t size = ridges.size() + 1 + (state_.index.form.empty() ? 0 : d_);
    const Rows columns(size, n_);
    for (std::size_t c = 0; c < size; ++c) {
      const double* factor =
          c < ridges.size() ? slopes_[c] : (c == ridges.size() ? nullptr : x_[c - ridges.size() - 1]);
      combine(columns[c], n_, {{1, own_[kLink], factor}});
    }
    std::vector<const double*> left(columns.from(), columns.from(size));
    left.insert(left.end(), residual_.from(), residual_.from(d_));
    Vector system((size + d_) * size);
    arithmetic().add_products(left.data(), left.size(), columns.from(), size, true, system.data(), size, n_);
    for (std::size_t j = 0; j < ridges.size(); ++j) system[j * (size + 1)] *= 1 + kDamping;
    solve_normal_equations(system, size);
    for (std::size_t j = 0; j < ridges.size(); ++j) {
      Vector change(d_);
      for (std::size_t i = 0; i < d_; ++i) change[i] = system[((size + i) * size) + j];
      for (const Vector& axis : axes) add_multiple(change, -inner(change, axis), axis);
      add_multiple(ridges[j].direction, 1, change);
    }
  }

  /// With weighted deviations y of the points, the form's change X solves (y'y) X + X (y'y) = r'y + y'r.
  void regress_quadratic() {
    constexpr double kRidge = 1e-4;  // holds the form along what hardly varies
    RidgeIndex& index = state_.index;
    const double* link = own_[kLink];
    const double weight = dot(link, link);
    if (!std::isnormal(weight)) return;
    for (std::size_t i = 0; i < d_; ++i) index.linear[i] += dot(link, residual_[i]) / weight;
    if (index.form.empty()) return;
    const Rows& y = inner_;
    Vector means(d_);
    for (std::size_t i = 0; i < d_; ++i) {
      combine(y[i], n_, {{1, link, x_[i]}});
      means[i] = dot(link, y[i]) / weight;
      combine(y[i], n_, {{1, y[i]}, {-means[i], link}});
    }
    Vector gram(d_ * d_);
    Vector change(d_ * d_);
    arithmetic().add_products(y.from(), d_, y.from(), d_, true, gram.data(), d_, n_);
    arithmetic().add_products(residual_.from(), d_, y.from(), d_, false, change.data(), d_, n_);
    for (std::size_t i = 0; i < d_; ++i) {
      for (std::size_t j = 0; j <= i; ++j)
        change[(j * d_) + i] = change[(i * d_) + j] += change[(j * d_) + i];
    }
    solve_lyapunov(gram, kRidge * weight, change, d_);
    add_multiple(index.form, 1, change);
    for (std::size_t i = 0; i < d_; ++i)
      index.linear[i] -= std::inner_product(means.begin(), means.end(), &change[i * d_], 0.0);
  }

  /// The linearised problem in the link, and unless there are no axes in each ridge's slope and direction,
  /// and in the form, within the span.
  [[nodiscard]] Equations linearise(const std::vector<Vector>& axes) const {
    constexpr double kSmoothness = 10;  // the precision of a second difference, where the noise is 1
    constexpr double kLeastNoise = 1e-6;
    const std::size_t rank = axes.size();
    const std::size_t ridges = rank > 0 ? state_.index.ridges.size() : 0;
    const std::size_t entries = state_.index.form.empty() ? 0 : rank * (rank + 1) / 2;
    Equations equations(kWeights + (ridges * (kWeights + rank)) + entries);
    const Rows columns(equations.size + 1, n_);
    const Rows splines(ridges * kWeights, n_);
    const Rows along(rank + 2, n_);  // the link times x, and then two sums over the rest of the components
    const auto [square, product] = std::pair(along[rank], along[rank + 1]);
    const double* link = own_[kLink];
    double* response = columns[equations.size];
    for (std::size_t j = 0; j < ridges; ++j) set_splines(u_[j], splines.from(j * kWeights), n_);
    for (std::size_t a = 0; a < rank; ++a) {
      project(axes[a], x_, along[a]);
      combine(along[a], n_, {{1, along[a], link}});
    }
    for (std::size_t i = 0; i < d_; ++i) {
      combine(square, n_, {{1, square}, {1, inner_[i], inner_[i]}});
      combine(product, n_, {{1, product}, {1, inner_[i], residual_[i]}});
    }
    double* slope = own_[kSpare];
    for (std::size_t a = 0; a < rank; ++a) {
      project(axes[a], inner_, slope);
      project(axes[a], residual_, response);
      combine(square, n_, {{1, square}, {-1, slope, slope}});
      combine(product, n_, {{1, product}, {-1, slope, response}});
      double* const* column = columns.from();
      for (std::size_t m = 0; m < kWeights; ++m) combine(*column++, n_, {{1, link_splines_[m], slope}});
      for (std::size_t j = 0; j < ridges; ++j) {
        const double part = inner(axes[a], state_.index.ridges[j].direction);
        for (std::size_t m = 0; m < kWeights; ++m)
          combine(*column++, n_, {{part, link, splines[(j * kWeights) + m]}});
        for (std::size_t e = 0; e < rank; ++e)
          combine(*column++, n_, {{part, curvatures_[j], along[e]}, {e == a ? 1.0 : 0.0, link, slopes_[j]}});
      }
      for (std::size_t e = 0; entries > 0 && e < rank; ++e) {
        for (std::size_t f = 0; f <= e; ++f)
          combine(*column++, n_, {{e == a ? 1.0 : 0.0, along[f]}, {f == a ? 1.0 : 0.0, along[e]}});
      }
      equations.add(columns, n_);
    }
    // Outside the span only the link counts.
    for (std::size_t m = 0; m < kWeights; ++m) {
      combine(slope, n_, {{1, link_splines_[m], square}});
      for (std::size_t l = 0; l <= m; ++l)
        equations.sums[(m * equations.size) + l] += dot(slope, link_splines_[l]);
      equations.sums[(equations.size * equations.size) + m] += dot(product, link_splines_[m]);
    }
    const double precision = kSmoothness * std::max(misfit(), kLeastNoise);
    const double link_square = dot(link, link) / static_cast<double>(n_);
    equations.penalise(0, state_.link, precision / link_square);
    for (std::size_t j = 0; j < ridges; ++j)
      equations.penalise(kWeights + (j * (kWeights + rank)), state_.index.ridges[j].slope,
                         precision * link_square);
    return equations;
  }

  void take_step(const Vector& step, const std::vector<Vector>& axes) {
    const double* change = step.data();
    for (double& weight : state_.link) weight += *change++;
    if (axes.empty()) return;
    for (Ridge& ridge : state_.index.ridges) {
      for (double& weight : ridge.slope) weight += *change++;
      for (const Vector& axis : axes) add_multiple(ridge.direction, *change++, axis);
    }
    Vector& form = state_.index.form;
    for (std::size_t e = 0; !form.empty() && e < axes.size(); ++e) {
      Vector other(d_);
      for (std::size_t f = 0; f <= e; ++f) add_multiple(other, *change++, axes[f]);
      for (std::size_t i = 0; i < d_; ++i) {
        for (std::size_t j = 0; j <= i; ++j)
          form[(j * d_) + i] = form[(i * d_) + j] += (axes[e][i] * other[j]) + (other[i] * axes[e][j]);
      }
    }
  }

  void adjust(const std::vector<Vector>& axes) {
    // The least still holds the scales, which the misfit leaves open.
    constexpr std::array kDampings{1e-5, 1e-3, 3e-2, 1.0};
    if (!(misfit() > kExact)) return;
    const Equations equations = linearise(axes);
    for (const double damping : kDampings) {
      if (improves([&] { take_step(equations.solve(damping), axes); }) || axes.empty()) return;
    }
  }

  /// The leading direction of the residuals, and then those that stand out, until they hold the share
  /// `whole`.
  [[nodiscard]] std::vector<Vector> residual_directions(double whole, double& held) const {
    constexpr int kRounds = 8;            // of the power iteration; the fit does the rest
    constexpr double kTimesChance = 2.5;  // by chance a direction holds 1 / d
    constexpr double kMajority = 0.6;     // which is enough among few components
    const Rows rest(d_, n_);
    for (std::size_t i = 0; i < d_; ++i) std::copy_n(residual_[i], n_, rest[i]);
    double* along = own_[kSpare];
    std::vector<Vector> found;
    while (held < whole && state_.index.ridges.size() + found.size() < RidgeIndex::kMostRidges) {
      Vector direction(d_);
      for (std::size_t i = 0; i < d_; ++i) direction[i] = dot(rest[i], rest[i]);
      std::copy_n(rest[std::ranges::max_element(direction) - direction.begin()], n_, along);
      for (int round = 0; round < kRounds; ++round) {
        for (std::size_t i = 0; i < d_; ++i) direction[i] = dot(rest[i], along);
        if (!std::isnormal(inner(direction, direction))) return found;
        multiply_all(direction, 1 / std::sqrt(inner(direction, direction)));
        project(direction, rest, along);
      }
      const double share = dot(along, along) / (static_cast<double>(n_) * misfit());
      if (!found.empty() && share < (1 - held) * std::min(kMajority, kTimesChance / static_cast<double>(d_)))
        break;
      held += share;
      for (std::size_t i = 0; i < d_; ++i) combine(rest[i], n_, {{1, rest[i]}, {-direction[i], along}});
      found.push_back(std::move(direction));
    }
    return found;
  }

  std::size_t d_;
  std::size_t n_;
  Rows x_;
  Rows gradient_;
  Rows inner_;  // the gradient of the index
  Rows residual_;
  Rows link_splines_;
  Rows u_;  // by ridge, as are ψ' and ψ''
  Rows slopes_;
  Rows curvatures_;
  Rows own_;
  State state_;
};

}  // namespace

RidgeIndex learn_index(const GradientSample& sample, const RidgeIndex* earlier, bool curious,
                       double negligible) {
  constexpr double kWorse = 3;
  const std::size_t d = sample.dimension;
  const std::size_t n = sample.n;
  const auto mean_square = [&](const double* row) {
    return arithmetic().dot(row, row, n) / static_cast<double>(n);
  };
  Rows x(d, n);
  Rows gradient(d, n);
  Vector means(d);
  Vector units(d);
  double square = 0;
  for (std::size_t i = 0; i < d; ++i) {
    combine(x[i], n, {{1, sample.x[i]}}, -sample.x[i][0]);  // leaves a constant exactly 0
    const double shift = arithmetic().sum(x[i], n) / static_cast<double>(n);
    combine(x[i], n, {{1, x[i]}}, -shift);
    means[i] = sample.x[i][0] + shift;
    units[i] = std::sqrt(mean_square(x[i]));
    square += units[i] * units[i] * mean_square(sample.gradient[i]);
  }
  RidgeIndex nothing{means, Vector(d), {}, {}};
  if (!std::isnormal(square)) return nothing;
  const double size = std::sqrt(square);
  for (std::size_t i = 0; i < d; ++i) {
    // A component that does not vary here counts little, and keeps its slope.
    if (const double slope = mean_square(sample.gradient[i]); !std::isnormal(units[i]))
      units[i] = std::isnormal(slope) ? size / std::sqrt(slope * static_cast<double>(n)) : 1;
    combine(x[i], n, {{1 / units[i], x[i]}});
    combine(gradient[i], n, {{units[i] / size, sample.gradient[i]}});
  }
  RidgeIndex start = in_other_units(earlier != nullptr ? *earlier : nothing, means, units, 1 / size);
  for (std::size_t i = 0; !start.form.empty() && i < d; ++i)
    start.linear[i] -= std::inner_product(start.centre.begin(), start.centre.end(), &start.form[i * d], 0.0);
  start.centre.assign(d, 0);

  IndexFit fit(std::move(x), std::move(gradient), sample.value, n, std::move(start));
  fit.refine(kFollowing);
  if (earlier != nullptr && fit.misfit() > negligible) {
    fit.trim();
    fit.refine(kFollowing);
  }
  if (curious || earlier == nullptr || fit.misfit() > kWorse * earlier->misfit) fit.grow(negligible);
  const auto [index, link] = fit.result();
  if (!std::isnormal(link) || !std::isfinite(index.misfit)) return nothing;
  for (std::size_t i = 0; i < d; ++i) means[i] /= -units[i], units[i] = 1 / units[i];
  return in_other_units(index, means, units, size * link);
}

}  // namespace levyfbsde::detail
