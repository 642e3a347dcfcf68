// Quadrature over jump sizes, which may be vectors, against the Lévy measure itself.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "measures/truncated.hpp"

namespace levyfbsde::detail {

/// ∫ f(e) ν(de) is the sum of masses[i] f(sizes[0][i], sizes[1][i], ...).
struct SizeRule {
  std::vector<std::vector<double>> sizes;  // by component
  std::vector<double> masses;
};

/// The same nodes, weighted by ν in place of e² ν.
SizeRule size_rule(const Quadrature& quadrature);

/// Gauss's rule for the measure that a scalar rule stands for. One that has no more nodes is returned as it
/// is.
SizeRule gauss_rule(const SizeRule& rule, std::size_t nodes);

/// A rule over the kept jumps whose nodes are dense everywhere. It cuts the sizes of `rule` into about so
/// many cells of equal mass and variance, and is refined for `rho` too. Atoms stay as they are.
SizeRule divided_rule(const Truncated& series, const SizeRule& rule, std::size_t cells, const Function* rho);

/// One that integrates what is smooth between the rising `edges`.
Quadrature cell_rule(const Truncated& series, Part part, std::vector<double> edges);

/// The sizes beyond the ends of a measure's quantile tables, which no path draws, as their tails go on. A
/// vector has one of the `components` there, and the others are 0.
SizeRule far_tails(const Measure& measure, std::span<const int> components);

/// The product of two measures. The components of `b` follow those of `a`.
SizeRule product_rule(const SizeRule& a, const SizeRule& b);

}  // namespace levyfbsde::detail
