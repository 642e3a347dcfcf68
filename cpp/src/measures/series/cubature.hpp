// Integrals over the arguments of a user's H(r, u1, ..., uk), where no density is known.
#pragma once

#include <functional>
#include <span>
#include <vector>

#include "numerics/quadrature.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// Maps terms, which may be zero, to at most three integrands. The fourth value belongs to Cubature.
using TermFunction = std::function<void(std::span<const double> terms, std::span<Values> out)>;

/// Up to two marks are integrated by nested adaptive rules, which find the steps of an H that rejects or
/// picks a sign. More are averaged over a lattice.
class Cubature {
 public:
  static constexpr int kMostMarks = 8;
  /// The value that gives the part of the third one which comes from marks within 1e-13 of 0 or 1. Where that
  /// is not small, the integral diverges.
  static constexpr std::size_t kRim = 3;

  explicit Cubature(FunctionPtr H);

  /// E f(H(r, V))
  [[nodiscard]] Values average(double r, const TermFunction& f) const;
  /// Panels in log r that resolve ∫ E f(H(r, V)) dr. Errors below `absolute` are let pass.
  [[nodiscard]] std::vector<Panel> integrate(std::span<const double> edges, const TermFunction& f,
                                             const Values& absolute = {}) const;

  using Visitor = std::function<void(double term, double weight)>;
  /// Visits the nodes of the rule that `integrate` makes for f.
  void visit(std::span<const double> edges, const TermFunction& f, const Visitor& visitor) const;

  /// H(r, u) at the first `count` marks of the lattice, which spread evenly over the cube for any power of 2.
  [[nodiscard]] std::vector<double> terms(double r, std::size_t count) const;

  [[nodiscard]] double tolerance() const { return tolerance_; }

 private:
  /// r and the marks that outer rules have fixed.
  using Point = std::vector<double>;

  [[nodiscard]] std::vector<Panel> over_mark(const Point& point, const TermFunction& f) const;
  [[nodiscard]] std::vector<double> along_last_mark(const Point& point, std::span<const double> u) const;
  void visit_marks(const Point& point, double weight, const TermFunction& f, const Visitor& visitor) const;

  FunctionPtr H_;
  std::size_t marks_;
  bool nested_;
  double tolerance_;
  Rows lattice_;  // a row for each mark, and one of weights
};

/// Throws NumericalError, naming the point, unless the terms at these rows of arguments are all finite.
void require_finite_terms(const Function& H, const double* const* arguments, const double* terms,
                          std::size_t count);

}  // namespace levyfbsde::detail
