// Shortens a quadrature rule over jump sizes.
#pragma once

#include <span>
#include <vector>

#include "measures/truncated.hpp"

namespace levyfbsde::detail {

/// Condenses any number of weighted jump sizes to a Quadrature of a few hundred nodes.
class RuleCompressor {
 public:
  /// The rule keeps the integral of `rho`, unless that is null, to within `tolerance` of the whole.
  RuleCompressor(const Function* rho, double tolerance) : rho_(rho), tolerance_(tolerance) {}

  /// `weight` is that of e² ν.
  void add(double size, double weight);
  /// Sizes below `least` times the typical one are raised to that.
  Quadrature finish(double least);

 private:
  struct Node {
    double size;
    double weight;
  };

  void condense();
  void condense(std::span<const Node> group, std::span<const double> parts, double allowed,
                std::vector<Node>& out) const;
  /// Each node's part in ∫ rho ν.
  [[nodiscard]] std::vector<double> rho_parts(std::span<const Node> nodes) const;
  /// Gauss's rule in log |e| for the nodes of a group, which are in order and of one sign.
  static std::vector<Node> gauss_rule(std::span<const Node> group);

  const Function* rho_;
  double tolerance_;
  std::vector<Node> nodes_;
  std::size_t condensed_ = 0;
};

}  // namespace levyfbsde::detail
