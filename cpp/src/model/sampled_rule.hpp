// Random rules over ν, whose mean is the integral that a fixed rule only comes near.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <vector>

#include "measures/size_rule.hpp"
#include "model/jump_rule.hpp"

namespace levyfbsde::detail {

/// Draws series terms with weights, so that the mean of weight times f(term) is ∫ f ν^n for any f. A term
/// comes from the series cut at one of n, n / 4, n / 16, ..., so that the rare large ones are drawn often.
class TermSampler {
 public:
  static constexpr std::size_t kDraws = 4;  // in a group, which is stratified over the cuts

  TermSampler(const ForwardEquation& forward, std::size_t measure, const TruncatedMeasure& cut);

  /// Independent groups, whose draws are at `terms[j][first + group]`. The weights of a group are those
  /// of one sample. A rejected term is 0, and so is its weight.
  void draw(Stream& stream, std::size_t first, std::size_t groups, double* const* terms,
            double* const* weights) const;

 private:
  /// A cut's chance is a whole number of these, so that it seldom moves when a parameter is bumped.
  static constexpr std::size_t kTickets = 64;

  struct Stratum {
    std::shared_ptr<const Truncated> series;
    double truncation;
    double weight = 0;  // of a term that the next cut discards
  };

  std::vector<Stratum> strata_;
  std::array<std::uint8_t, kTickets> holders_{};
};

/// Γ = Σ weights[q] g(node q) + ∫ ρ (g - I g) ν^n, of which the integral is sampled. g is the change of y,
/// or an integrand, for which ρ is 1. I g interpolates g at the nodes and is a control variate: where g is
/// smooth it leaves hardly any noise, and where it is not the mean is still right.
///
/// A problem with vector sizes has no interpolation. The last nodes stand for the Gaussian small jumps.
struct SampledRule {
  SampledRule(const Problem& problem, std::size_t measure, const TruncatedMeasure& cut);

  /// I g at a size, from g at the nodes.
  [[nodiscard]] double interpolate(double size, const double* values) const;

  TermSampler sampler;
  JumpRule nodes{0.0};
  std::vector<double> weights;
  std::vector<int> columns;  // of the stand-in, for each pair of infinitesimal nodes

 private:
  /// The nodes of one sign. g over its envelope is a polynomial in |e| / (reach + |e|).
  struct Side {
    std::size_t first = 0;
    std::vector<double> places{};
    std::vector<double> factors{};  // of Lagrange's products
  };

  /// |e|^power near 0. If it `grows_`, e² far out, so that a square is integrated exactly under any tail.
  [[nodiscard]] double envelope(double size) const;
  void add_side(const SizeRule& all, double sign, std::size_t count);
  /// Calls back with each node and its factor in I g.
  template <class Visit>
  void for_factors(double size, const Visit& visit) const;

  std::array<Side, 2> sides_;
  double reach_ = 1;
  int power_ = 1;
  bool grows_ = false;
};

using SampledRules = std::vector<std::shared_ptr<const SampledRule>>;

/// One for each measure. The problem keeps them.
const SampledRules& sampled_rules(const Problem& problem, const Level& level);

}  // namespace levyfbsde::detail
