// Gauss's quadrature over jump sizes, for Γ and the hedges against jumps.
#pragma once

#include <vector>

#include "forward/level.hpp"
#include "model/problem.hpp"

namespace levyfbsde::detail {

/// Integrals over one measure's jumps, from a function's changes D_q = y(x + h e_q) - y(x) at a few sizes.
///
/// With s = e / scale and v = s / (1 + |s|), the change is projected on s, s v, s v², ... in L²(ν). These
/// grow no faster than e, so two moments are all that ν needs. Small jumps that became Gaussian count as an
/// atom at v = 0.
struct JumpRule {
  JumpRule(const TruncatedMeasure& measure, const Function* rho, int nodes, int powers);
  /// With one node, and no weights.
  explicit JumpRule(double size) : sizes{size} {}
  /// For vector sizes, whose hedges are linear in them. It has `means`, and no nodes.
  JumpRule(const TruncatedMeasure& measure, const VectorSizes& law);

  [[nodiscard]] std::size_t nodes() const { return vectors.empty() ? sizes.size() : vectors[0].size(); }

  std::vector<std::vector<double>> vectors;  // by component, in place of `sizes`
  std::vector<double> masses;                // of the last nodes, on which an integrand is summed
  /// The nodes that stand for a derivative of the function. Their weights are huge, and like the Brownian
  /// motion that they serve they cannot jump out of a domain.
  std::vector<std::size_t> infinitesimal;
  /// If set, the one node has a size of its own at each point, and is infinitesimal at those that `stays`
  /// flags.
  const double* const* rows = nullptr;
  std::vector<bool> stays;
  double scale = 1;
  std::vector<double> sizes;                // Gauss's nodes in v under e² ν; as many as were asked for
  std::vector<double> gamma;                // Γ = Σ gamma[q] D_q
  std::vector<std::vector<double>> hedges;  // the weight of s v^l is Σ hedges[l][q] D_q
  std::vector<double> means;                // ∫ s v^l ν^n
  std::vector<double> overlaps;             // ∫ ρ s v^l ν
  std::vector<double> averages;             // of v^l under e² ν
  double variance = 0;                      // ∫ e² ν
  double rho_mean = 0;                      // ∫ ρ ν^n
  double small = 0;      // the loading of s on the Brownian motion that replaces the small jumps
  double small_rho = 0;  // and that of ρ
};

/// The sizes that stand for a Gaussian stand-in are this share of its deviation.
inline constexpr double kStandInSize = 0.01;

/// Appends a pair of such nodes, with their masses, for each column of the stand-in that is not 0. Returns
/// those columns. Small jumps of finite variation keep their mean size on each side, since an integrand may
/// be of first order in it.
std::vector<int> add_stand_in_nodes(JumpRule& rule, const Problem& problem, std::size_t j,
                                    const TruncatedMeasure& cut);

/// ∫ ρ e ν over the discarded jumps.
double discarded_overlap(const TruncatedMeasure& cut, const Function& rho);

/// Appends nodes whose masses stand for measure j: about `count` for each sign, or a multiple of that for
/// vector sizes.
void add_mass_nodes(JumpRule& rule, const Problem& problem, std::size_t j, const TruncatedMeasure& cut,
                    std::size_t count);
/// Those for an integrand, or a rough Γ.
void add_integrand_nodes(JumpRule& rule, const Problem& problem, std::size_t j, const TruncatedMeasure& cut,
                         std::size_t count);

/// A rule for each measure of the level. An integrand gets nodes of its own, unless `integrand_nodes` is 0.
std::vector<JumpRule> make_rules(const Problem& problem, const Level& level, int nodes, int powers,
                                 std::size_t integrand_nodes);

/// Evaluates ρ, and reports a value that is not finite.
void evaluate_rho(const Function& rho, const double* sizes, double* out, std::size_t n);

}  // namespace levyfbsde::detail
