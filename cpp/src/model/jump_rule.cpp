#include "model/jump_rule.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "functions/checked.hpp"
#include "levyfbsde/errors.hpp"
#include "measures/vector_sizes.hpp"
#include "numerics/linear_algebra.hpp"
#include "runtime/require.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {
namespace {

/// Mass of e² ν at one size, with ρ(e) / e there.
struct Atom {
  double size;
  double mass;
  double ratio;
  double v = 0;
};

std::vector<Atom> atoms_of(const Truncated& series, Part part, const Function* rho) {
  const Quadrature rule = series.quadrature(part, rho);
  const std::size_t n = rule.sizes.size();
  const Rows rows(2, n);
  std::ranges::copy(rule.sizes, rows[0]);
  if (rho != nullptr) evaluate_rho(*rho, rows[0], rows[1], n);
  std::vector<Atom> atoms(n);
  for (std::size_t i = 0; i < n; ++i) atoms[i] = {rule.sizes[i], rule.weights[i], rows[1][i] / rule.sizes[i]};
  return atoms;
}

template <class Integrand>
double integrate(const std::vector<Atom>& atoms, Integrand integrand) {
  double sum = 0;
  for (const Atom& atom : atoms) sum += atom.mass * integrand(atom);
  return sum;
}

double median_size(std::vector<Atom> atoms) {
  std::ranges::sort(atoms, {}, [](const Atom& atom) { return std::abs(atom.size); });
  double rest = integrate(atoms, [](const Atom&) { return 0.5; });
  for (const Atom& atom : atoms) {
    if ((rest -= atom.mass) < 0) return std::abs(atom.size);
  }
  return 0;
}

/// Polynomials in v that are orthonormal under the atoms' masses, by Stieltjes's procedure. A measure on a
/// few sizes has only so many.
struct Orthonormal {
  Orthonormal(const std::vector<Atom>& atoms, double total, int count) {
    std::vector<double> previous(atoms.size());
    std::vector<double> current(atoms.size(), 1);
    while (true) {
      double centre = 0;
      double& overlap = overlaps.emplace_back();
      for (std::size_t i = 0; i < atoms.size(); ++i) {
        centre += atoms[i].mass * atoms[i].v * current[i] * current[i] / total;
        overlap += atoms[i].mass * atoms[i].ratio * current[i];
      }
      diagonal.push_back(centre);
      double square = 0;
      for (std::size_t i = 0; i < atoms.size(); ++i) {
        previous[i] =
            ((atoms[i].v - centre) * current[i]) - (beside.empty() ? 0 : beside.back() * previous[i]);
        square += atoms[i].mass * previous[i] * previous[i] / total;
      }
      if (std::ssize(diagonal) == count || square < 1e-8) return;
      beside.push_back(std::sqrt(square));
      for (double& value : previous) value /= beside.back();
      std::swap(previous, current);
    }
  }

  /// The coefficients of each polynomial, by the power of v.
  [[nodiscard]] std::vector<std::vector<double>> expanded(std::size_t count) const {
    std::vector<std::vector<double>> result(count, std::vector<double>(count));
    for (std::size_t l = 0; l < count; ++l) {
      for (std::size_t j = 0; j <= l; ++j) {
        result[l][j] = l == 0 ? 1
                              : ((j > 0 ? result[l - 1][j - 1] : 0) - (diagonal[l - 1] * result[l - 1][j]) -
                                 (l > 1 ? beside[l - 2] * result[l - 2][j] : 0)) /
                                    beside[l - 1];
      }
    }
    return result;
  }

  [[nodiscard]] std::vector<double> at(double v) const {
    std::vector<double> values{1};
    for (std::size_t l = 0; l < beside.size(); ++l) {
      values.push_back((((v - diagonal[l]) * values[l]) - (l > 0 ? beside[l - 1] * values[l - 1] : 0)) /
                       beside[l]);
    }
    return values;
  }

  std::vector<double> diagonal;
  std::vector<double> beside;
  std::vector<double> overlaps;  // ∫ p_l ρ e ν
};

}  // namespace

void evaluate_rho(const Function& rho, const double* sizes, double* out, std::size_t n) {
  rho.evaluate(&sizes, &out, n);
  if (const std::size_t p = first_not_finite(out, n); p < n) {
    throw NumericalError(text(rho.name(), " gave ", std::isnan(out[p]) ? "nan" : text(out[p]),
                              " at e = ", sizes[p], "; make it finite for every jump size"));
  }
}

double discarded_overlap(const TruncatedMeasure& cut, const Function& rho) {
  return integrate(atoms_of(*cut.series, Part::discarded, &rho), [](const Atom& atom) { return atom.ratio; });
}

JumpRule::JumpRule(const TruncatedMeasure& measure, const Function* rho, int nodes, int powers)
    : sizes(nodes), gamma(nodes), hedges(powers, gamma), means(powers), overlaps(powers), averages(powers) {
  std::vector<Atom> atoms = atoms_of(*measure.series, Part::kept, rho);
  const double deviation = measure.gaussian ? std::sqrt(measure.discarded) : 0;
  const double median = median_size(atoms);
  scale = median > 0 ? 2 * median : (deviation > 0 ? deviation : 1);
  for (Atom& atom : atoms) atom.v = atom.size / (scale + std::abs(atom.size));
  rho_mean = integrate(atoms, [](const Atom& atom) { return atom.ratio / atom.size; });
  for (int l = 0; l < powers; ++l) {
    means[l] =
        (l == 0 ? measure.series->compensator()
                : integrate(atoms, [&](const Atom& atom) { return std::pow(atom.v, l) / atom.size; })) /
        scale;
  }
  if (deviation > 0) {
    small = deviation / scale;
    small_rho = rho != nullptr ? discarded_overlap(measure, *rho) / deviation : 0;
    atoms.push_back({0, measure.discarded, small_rho / deviation});
  }
  variance = integrate(atoms, [](const Atom&) { return 1; });
  if (variance == 0) return;
  for (int l = 0; l < powers; ++l) {
    overlaps[l] =
        integrate(atoms, [&](const Atom& atom) { return atom.ratio * std::pow(atom.v, l); }) / scale;
    averages[l] = integrate(atoms, [&](const Atom& atom) { return std::pow(atom.v, l); }) / variance;
  }
  const Orthonormal polynomials(atoms, variance, nodes);
  const std::vector<double> roots = tridiagonal_eigenvalues(polynomials.diagonal, polynomials.beside);
  const auto expanded = polynomials.expanded(std::min<std::size_t>(powers, roots.size()));
  for (std::size_t q = 0; q < roots.size(); ++q) {
    // D / e loses its digits as e goes to 0.
    sizes[q] = scale * std::copysign(std::max(std::abs(roots[q]), 1e-4), roots[q]) /
               std::max(1 - std::abs(roots[q]), 1e-9);
    const std::vector<double> values = polynomials.at(roots[q]);
    const double weight =
        1 / (std::inner_product(values.begin(), values.end(), values.begin(), 0.0) * sizes[q]);
    gamma[q] = weight * std::inner_product(values.begin(), values.end(), polynomials.overlaps.begin(), 0.0);
    for (std::size_t l = 0; l < expanded.size(); ++l) {
      for (std::size_t j = 0; j <= l; ++j) hedges[j][q] += scale * weight * values[l] * expanded[l][j];
    }
  }
}

JumpRule::JumpRule(const TruncatedMeasure& measure, const VectorSizes& law) : vectors(law.dimension()) {
  for (const double mean : law.mean) means.push_back(mean * measure.series->compensator());
}

std::vector<JumpRule> make_rules(const Problem& problem, const Level& level, int nodes, int powers,
                                 std::size_t integrand_nodes) {
  std::vector<JumpRule> rules;
  const auto rho = [&](std::size_t j) {
    return problem.weights.empty() ? nullptr : problem.weights[j].get();
  };
  for (std::size_t j = 0; j < level.measures.size(); ++j) {
    const Measure& measure = problem.equation.forward.levy[j];
    const TruncatedMeasure& cut = level.measures[j];
    if (j > 0 && cut.series == level.measures[j - 1].series && rho(j) == rho(j - 1)) {
      rules.push_back(rules.back());
      continue;
    }
    const VectorSizes* law = vector_sizes(measure);
    rules.push_back(law != nullptr ? JumpRule(cut, *law) : JumpRule(cut, rho(j), nodes, powers));
    if (integrand_nodes > 0) add_integrand_nodes(rules.back(), problem, j, cut, integrand_nodes);
  }
  return rules;
}

}  // namespace levyfbsde::detail
