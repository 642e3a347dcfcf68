#include "measures/vector_sizes.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <iterator>
#include <map>
#include <numbers>
#include <numeric>
#include <utility>

#include "functions/expression.hpp"
#include "runtime/parallel.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

/// Gives output j at the mark in its last input.
template <class Value>
class OfMark final : public Function {
 public:
  OfMark(int inputs, std::size_t outputs, Value value)
      : Function("sizes", inputs, static_cast<int>(outputs)), value_(std::move(value)) {}

  void evaluate(const double* const* in, double* const* out, std::size_t n) const override {
    const int count = outputs();
    const double* marks = in[inputs() - 1];
    for (std::size_t p = 0; p < n; ++p) {
      const double mark = marks[p];  // whose hash is then found once
      for (int j = 0; j < count; ++j) out[j][p] = value_(mark, j);
    }
  }

 private:
  Value value_;
};

template <class Value>
FunctionPtr of_mark(int inputs, std::size_t outputs, Value value) {
  return std::make_shared<OfMark<Value>>(inputs, outputs, std::move(value));
}

int next_prime(int number) {
  const auto divides = [&](int factor) { return number % factor == 0; };
  do {
    ++number;
  } while (std::ranges::any_of(iota(static_cast<int>(std::sqrt(number)) - 1, 2), divides));
  return number;
}

/// Points in the unit cube, by coordinate: a Kronecker sequence, whose first coordinate rises in equal steps.
Matrix even_points(std::size_t dimension, std::size_t count) {
  Matrix points(dimension, std::vector<double>(count));
  for (int c = 0, prime = 1; std::cmp_less(c, dimension); ++c) {
    const double step = c == 0 ? 1 / static_cast<double>(count) : std::sqrt(prime = next_prime(prime));
    for (std::size_t i = 0; i < count; ++i) {
      const double place = (static_cast<double>(i) + 0.5) * step;
      points[c][i] = place - std::floor(place);
    }
  }
  return points;
}

/// The product of independent laws: of their Gauss rules if each can have three nodes, else `most` points of
/// a Kronecker sequence, in mirrored pairs.
SizeRule joint_rule(const std::vector<const SizeRule*>& laws, std::size_t most) {
  constexpr std::size_t kMostGauss = 32;  // beyond it an integrand is not smooth, and even cells do better
  const auto count = static_cast<double>(laws.size());
  const auto each =
      static_cast<std::size_t>(std::pow(static_cast<double>(most) + 0.5, 1 / std::max(count, 1.0)));
  SizeRule rule{{}, {1}};
  if (each >= 3 || laws.size() == 1) {
    for (const SizeRule* law : laws)
      rule = product_rule(rule, law->masses.size() <= each
                                    ? *law
                                    : gauss_rule(*law, std::clamp<std::size_t>(each, 1, kMostGauss)));
    return rule;
  }
  const std::size_t points = 2 * std::max<std::size_t>(most / 2, 1);
  rule.masses.assign(points, 1 / static_cast<double>(points));
  for (int prime = 1; const SizeRule* law : laws) {
    prime = next_prime(prime);
    const QuantileTable table = QuantileTable::of_atoms(law->sizes[0], law->masses);
    std::vector<double>& sizes = rule.sizes.emplace_back();
    for (std::size_t i = 1; i <= points / 2; ++i) {
      const double u = std::fmod(static_cast<double>(i) * std::sqrt(prime), 1);
      sizes.insert(sizes.end(), {table.at(u), table.at(1 - u)});
    }
  }
  return rule;
}

/// Gives mirrored points of equal mass the covariance of standard normal ones, by Gram and Schmidt's process,
/// if they are enough for that. Few points have light tails, so some mass then goes to 0, until E |z|⁴ is
/// right.
void match_normal_moments(SizeRule& rule) {
  constexpr std::size_t kMostWork = 1U << 28U;
  const std::size_t q = rule.sizes.size();
  const std::size_t n = rule.masses.size();
  if (q == 0 || n < 4 * q || q * q * n > kMostWork) return;
  for (auto row = rule.sizes.begin(); row != rule.sizes.end(); ++row) {
    const auto covariance = [&](const std::vector<double>& other) {
      return std::inner_product(row->begin(), row->end(), other.begin(), 0.0) / static_cast<double>(n);
    };
    for (auto earlier = rule.sizes.begin(); earlier != row; ++earlier) {
      const double overlap = covariance(*earlier);
      for (std::size_t i = 0; i < n; ++i) (*row)[i] -= overlap * (*earlier)[i];
    }
    const double deviation = std::sqrt(covariance(*row));
    for (double& value : *row) value /= deviation;
  }
  double kept = 0;
  for (std::size_t i = 0; i < n; ++i) {
    double square = 0;
    for (const std::vector<double>& row : rule.sizes) square += row[i] * row[i];
    kept += square * square / static_cast<double>(n * q * (q + 2));
  }
  if (!(kept < 1)) return;
  for (double& mass : rule.masses) mass *= kept;
  rule.masses.push_back(1 - kept);
  for (std::vector<double>& row : rule.sizes) {
    for (double& value : row) value /= std::sqrt(kept);
    row.push_back(0);
  }
}

/// The columns of Cholesky's factor, without those that vanish.
Matrix covariance_root(Matrix rest) {
  constexpr double kRounding = 1e-10;
  const std::size_t q = rest.size();
  std::vector<double> deviations;
  for (std::size_t i = 0; i < q; ++i) deviations.push_back(std::sqrt(std::abs(rest[i][i])));
  Matrix columns;
  for (std::size_t k = 0; k < q; ++k) {
    const double pivot = rest[k][k];
    const bool vanishes = pivot <= kRounding * deviations[k] * deviations[k];
    for (std::size_t i = k; vanishes && i < q; ++i) {
      require(std::abs(rest[i][k]) <= std::sqrt(kRounding) * deviations[i] * deviations[k],
              "cov must be positive semidefinite, but its first ", i + 1,
              " rows give a negative variance; check the signs and the correlations");
    }
    if (vanishes) continue;
    std::vector<double>& column = columns.emplace_back(q);
    for (std::size_t i = k; i < q; ++i) column[i] = rest[i][k] / std::sqrt(pivot);
    for (std::size_t i = k + 1; i < q; ++i) {
      for (std::size_t j = k + 1; j <= i; ++j) rest[i][j] -= column[i] * column[j];
    }
  }
  return columns;
}

class NormalSizes final : public VectorSizes {
 public:
  NormalSizes(std::vector<double> centre, Matrix cov) : cov_(std::move(cov)), root_(covariance_root(cov_)) {
    mean = std::move(centre);
    Composer composer(2);
    const Expression term = composer.input(0);
    const Expressions uniform =
        composer.call(of_mark(1, root_.size() + 1, [](double mark, int j) { return uniform_of(mark, j); }),
                      {composer.input(1)});
    Expressions sizes(mean.size());
    for (std::size_t k = 0; k < root_.size(); ++k) {  // Box and Muller's pairs
      const Expression radius = sqrt(apply(Op::log, uniform[k - (k % 2)]) * -2.0 * term);
      const Expression angle = uniform[k - (k % 2) + 1] * (2 * std::numbers::pi);
      const Expression normal = radius * apply(k % 2 == 0 ? Op::cos : Op::sin, angle);
      for (std::size_t i = 0; i < sizes.size(); ++i) sizes[i] += normal * root_[k][i];
    }
    for (std::size_t i = 0; i < sizes.size(); ++i) sizes[i] += term * mean[i];
    sampler = composer.compile("sizes", sizes);
  }

  [[nodiscard]] SizeRule rule(const SizeRule& terms, std::span<const int> components,
                              std::size_t most) const override {
    const Matrix root = marginal_root(components);
    const double each = std::pow(static_cast<double>(most), 1 / (1.0 + static_cast<double>(root.size())));
    const SizeRule clock =
        clock_rule(terms, std::max<std::size_t>(static_cast<std::size_t>(each), most < 4096 ? 2 : 8));
    SizeRule normals = joint_rule(std::vector(root.size(), &standard_normal()),
                                  most / std::max<std::size_t>(clock.masses.size(), 1));
    if (std::ranges::adjacent_find(normals.masses, std::not_equal_to()) == normals.masses.end())
      match_normal_moments(normals);
    return sizes_of(product_rule(clock, normals), root, components);
  }

  /// Each node of the clock has normal points of its own.
  [[nodiscard]] SizeRule scattered(const SizeRule& terms, std::span<const int> components,
                                   std::size_t most) const override {
    constexpr std::size_t kClockNodes = 24;
    const Matrix root = marginal_root(components);
    const SizeRule clock = clock_rule(terms, kClockNodes);
    double whole = 0;
    const auto spread = [&](std::size_t q) { return clock.masses[q] * std::sqrt(clock.sizes[0][q]); };
    for (std::size_t q = 0; q < clock.masses.size(); ++q) whole += spread(q);
    SizeRule joint{Matrix(1 + root.size()), {}};
    for (std::size_t q = 0; q < clock.masses.size(); ++q) {
      const auto count =
          kClockNodes + static_cast<std::size_t>(static_cast<double>(most) * spread(q) / whole);
      joint.masses.insert(joint.masses.end(), count, clock.masses[q] / static_cast<double>(count));
      joint.sizes[0].insert(joint.sizes[0].end(), count, clock.sizes[0][q]);
      for (std::size_t k = 1; const std::vector<double>& row : even_points(root.size(), count))
        std::ranges::transform(row, std::back_inserter(joint.sizes[k++]),
                               [](double u) { return apply(Op::ndtri, u, 0.0, 0.0); });
    }
    return sizes_of(joint, root, components);
  }

  [[nodiscard]] double moment(double p, const TermMoments& terms) const override {
    if (p == 0) return terms(0);
    double trace = 0;
    for (std::size_t i = 0; i < mean.size(); ++i) trace += cov_[i][i];
    const double square = std::inner_product(mean.begin(), mean.end(), mean.begin(), 0.0);
    const double normal = std::exp2(p / 2) * std::tgamma((p + 1) / 2) * std::numbers::inv_sqrtpi;  // E |Z|^p
    return (trace > 0 ? normal * std::pow(trace, p / 2) * terms(p / 2) : 0) +
           (square > 0 ? std::pow(square, p / 2) * terms(p) : 0);
  }

  [[nodiscard]] Matrix stand_in(const TermMoments& discarded) const override {
    Matrix columns = root_;
    columns.push_back(mean);
    for (std::size_t k = 0; k < columns.size(); ++k) {
      const double scale = std::sqrt(discarded(k < root_.size() ? 1 : 2));
      for (double& entry : columns[k]) entry *= scale;
    }
    return columns;
  }

 private:
  [[nodiscard]] Matrix marginal_root(std::span<const int> components) const {
    Matrix marginal;
    for (const int i : components) {
      std::vector<double>& row = marginal.emplace_back();
      for (const int j : components) row.push_back(cov_[i][j]);
    }
    return covariance_root(marginal);
  }

  /// From a rule over the term and standard normal numbers.
  [[nodiscard]] SizeRule sizes_of(const SizeRule& joint, const Matrix& root,
                                  std::span<const int> components) const {
    SizeRule result{Matrix(components.size()), joint.masses};
    for (std::size_t c = 0; c < components.size(); ++c) {
      for (std::size_t i = 0; i < joint.masses.size(); ++i) {
        double normal = 0;
        for (std::size_t k = 0; k < root.size(); ++k) normal += root[k][c] * joint.sizes[1 + k][i];
        const double s = joint.sizes[0][i];
        result.sizes[c].push_back((s * mean[components[c]]) + (std::sqrt(s) * normal));
      }
    }
    return result;
  }

  /// A long rule is Gauss's in the root of the term, in which a kink at e = 0 leaves the integral smooth.
  static SizeRule clock_rule(SizeRule terms, std::size_t nodes) {
    constexpr std::size_t kLong = 16;
    if (nodes < kLong) return joint_rule({&terms}, nodes);
    for (double& term : terms.sizes[0]) term = std::sqrt(term);
    SizeRule rule = joint_rule({&terms}, nodes);
    for (double& root : rule.sizes[0]) root *= root;
    return rule;
  }

  /// The trapezoid rule, which is exact to rounding for smooth integrands and fair for kinks.
  static const SizeRule& standard_normal() {
    static const SizeRule rule = [] {
      constexpr int kHalf = 256;
      constexpr double kSpacing = 9.0 / kHalf;
      SizeRule result{{{}}, {}};
      for (int i = -kHalf; i <= kHalf; ++i) {
        const double z = i * kSpacing;
        result.sizes[0].push_back(z);
        result.masses.push_back(kSpacing * std::exp(-z * z / 2) * std::numbers::inv_sqrtpi /
                                std::numbers::sqrt2);
      }
      return result;
    }();
    return rule;
  }

  Matrix cov_;
  Matrix root_;
};

SizeRule times_rate(SizeRule rule, const SizeRule& terms) {
  const double rate = std::reduce(terms.masses.begin(), terms.masses.end());
  for (double& mass : rule.masses) mass *= rate;
  return rule;
}

class IndependentSizes final : public VectorSizes {
 public:
  explicit IndependentSizes(std::vector<std::shared_ptr<const QuantileTable>> laws) : laws_(std::move(laws)) {
    mean = moments(1, true);
    sampler = of_mark(2, laws_.size(),
                      [laws = laws_](double mark, int j) { return laws[j]->at(uniform_of(mark, j)); });
  }

  [[nodiscard]] SizeRule rule(const SizeRule& terms, std::span<const int> components,
                              std::size_t most) const override {
    std::vector<const SizeRule*> chosen;
    for (const int i : components) chosen.push_back(&laws_[i]->rule());
    return times_rate(joint_rule(chosen, most), terms);
  }

  [[nodiscard]] SizeRule scattered(const SizeRule& terms, std::span<const int> components,
                                   std::size_t most) const override {
    const auto few_atoms = [&](int i) {
      return std::pow(laws_[i]->rule().masses.size(), components.size()) <= static_cast<double>(most) &&
             laws_[i]->rule().masses.size() == laws_[i]->pieces().size();
    };
    if (std::ranges::all_of(components, few_atoms)) return rule(terms, components, most);
    SizeRule even{even_points(components.size(), most), std::vector(most, 1 / static_cast<double>(most))};
    for (std::size_t c = 0; c < components.size(); ++c) {
      for (double& value : even.sizes[c]) value = laws_[components[c]]->at(value);
    }
    return times_rate(std::move(even), terms);
  }

  [[nodiscard]] const QuantileTable* quantiles(int component) const override {
    return laws_[component].get();
  }

  [[nodiscard]] double moment(double p, const TermMoments& terms) const override {
    const double rate = terms(0);
    if (p == 0 || rate == 0) return rate;
    double square = 0;
    for (const double own : moments(p, false)) square += std::pow(own, 2 / p);
    return rate * std::pow(square, p / 2);
  }

 private:
  /// Components often share one law.
  [[nodiscard]] std::vector<double> moments(double p, bool with_sign) const {
    std::map<const QuantileTable*, double> known;
    std::vector<double> result;
    for (const auto& law : laws_) {
      if (!known.contains(law.get())) known[law.get()] = law->moment(p, with_sign);
      result.push_back(known[law.get()]);
    }
    return result;
  }

  std::vector<std::shared_ptr<const QuantileTable>> laws_;
};

class ObservedSizes final : public VectorSizes {
 public:
  explicit ObservedSizes(Matrix samples)
      : samples_(std::make_shared<const Matrix>(std::move(samples))), count_(samples_->front().size()) {
    const auto count = static_cast<double>(count_);
    for (const auto& row : *samples_) mean.push_back(std::reduce(row.begin(), row.end()) / count);
    sampler = of_mark(2, mean.size(), [rows = samples_, count](double mark, int j) {
      return (*rows)[j][static_cast<std::size_t>(uniform_of(mark, 0) * count * (1 - 1e-15))];
    });
  }

  [[nodiscard]] SizeRule rule(const SizeRule& terms, std::span<const int> components,
                              std::size_t most) const override {
    const std::size_t taken = components.size() == 1 ? count_ : std::min(most, count_);
    SizeRule rule{{}, std::vector(taken, 1 / static_cast<double>(taken))};
    for (const int c : components) {
      std::vector<double>& sizes = rule.sizes.emplace_back();
      for (std::size_t i = 0; i < taken; ++i) sizes.push_back((*samples_)[c][i * count_ / taken]);
    }
    return times_rate(components.size() == 1 ? joint_rule({&rule}, most) : rule, terms);
  }

  [[nodiscard]] double moment(double p, const TermMoments& terms) const override {
    double sum = 0;
    for (std::size_t i = 0; i < count_; ++i) {
      checkpoint_at(i);
      double square = 0;
      for (const auto& row : *samples_) square += row[i] * row[i];
      sum += std::pow(square, p / 2);
    }
    return terms(0) * sum / static_cast<double>(count_);
  }

 private:
  std::shared_ptr<const Matrix> samples_;
  std::size_t count_;
};

}  // namespace

double uniform_of(double mark, std::size_t index) {
  const std::uint64_t word =
      Stream::mix(Stream::mix(std::bit_cast<std::uint64_t>(mark)) + (index * Stream::kGolden));
  return (static_cast<double>(static_cast<std::int64_t>(word >> 12U)) + 0.5) * 0x1p-52;
}

VectorSizesPtr normal_sizes(std::vector<double> mean, const Matrix& cov) {
  const std::size_t q = mean.size();
  require(q > 0, "mean must have at least one component, got none");
  require(cov.size() == q && std::ranges::all_of(cov, [&](const auto& row) { return row.size() == q; }),
          "cov must have ", q, " rows of ", q, ", since mean has that many components");
  for (std::size_t i = 0; i < q; ++i) {
    require(std::isfinite(mean[i]), "mean must be finite, got ", mean[i]);
    for (std::size_t j = 0; j <= i; ++j) {
      require(std::abs(cov[i][j] - cov[j][i]) <= 1e-10 * std::sqrt(std::abs(cov[i][i] * cov[j][j])),
              "cov must be finite and symmetric, got ", cov[i][j], " and ", cov[j][i], " at (", i, ", ", j,
              ")");
    }
  }
  return std::make_shared<NormalSizes>(std::move(mean), cov);
}

VectorSizesPtr independent_sizes(std::vector<std::shared_ptr<const QuantileTable>> laws) {
  require(!laws.empty(), "sizes must have at least one component, got none");
  return std::make_shared<IndependentSizes>(std::move(laws));
}

VectorSizesPtr observed_sizes(Matrix samples) {
  require(!samples.empty() && !samples[0].empty(), "sizes must hold at least one value, got none");
  for (const auto& row : samples) {
    require(row.size() == samples[0].size(), "the rows of sizes must have one length, got ",
            samples[0].size(), " and ", row.size());
    for (const double size : row)
      require(std::isfinite(size), "sizes must be finite, got ", size, "; leave such values out");
  }
  return std::make_shared<ObservedSizes>(std::move(samples));
}

}  // namespace levyfbsde::detail
