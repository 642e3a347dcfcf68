// The space of polynomials and splines.
#pragma once

#include <array>
#include <cstddef>
#include <vector>

#include "regression/monomials.hpp"
#include "regression/space.hpp"

namespace levyfbsde::detail {

/// A polynomial in all features plus cubic splines of single ones. Each is continued linearly beyond the
/// data.
class SmoothSpace final : public Space {
 public:
  struct Spline {
    int feature;
    std::vector<double> knots;  // at least two
  };

  SmoothSpace(MonomialsPtr monomials, std::vector<Scale> scales, std::vector<Spline> splines);
  static SpacePtr read(MonomialsPtr monomials, Reader& reader);

  [[nodiscard]] Moments moments(std::size_t responses) const override;
  void accumulate(const double* const* u, const double* const* responses, bool gram, std::size_t n,
                  Moments& moments, Workspace& workspace) const override;
  [[nodiscard]] std::vector<Coefficients> solve(const Moments& moments, std::size_t count) const override;
  void evaluate(const Coefficients& function, const double* const* u, double* value, double* const* gradient,
                std::size_t n, Workspace& workspace) const override;
  [[nodiscard]] std::vector<double> collocation_points() const override;
  void penalise_curvature(Moments& moments, const double* slopes, const double* stiffness) const override;
  [[nodiscard]] std::size_t length() const override;
  void write(Writer& writer) const override;

 private:
  /// The four B-splines that live on a cell, as cubics in the distance from its origin.
  struct Cell {
    std::size_t first;  // the column of the first of them
    std::array<std::array<double, 4>, 4> cubics;
  };

  /// A lone spline has a banded Gram matrix, which is summed cell by cell.
  [[nodiscard]] bool banded() const { return splines_.size() == 1 && monomials_->size() == 1; }
  void add_cells(const std::vector<double>& knots);
  void locate(const Spline& spline, const double* const* u, int* cell, double* offset, std::size_t n) const;
  double* const* design(const double* const* u, std::size_t n, Workspace& workspace) const;
  [[nodiscard]] std::vector<double> assemble(const Moments& moments, std::size_t count) const;
  void penalise(std::vector<double>& system) const;

  MonomialsPtr monomials_;
  std::vector<Scale> scales_;
  std::vector<Spline> splines_;
  std::vector<Cell> cells_;  // spline by spline: the left tail, the intervals, the right tail
  std::size_t columns_;      // the monomials, then the B-splines
};

}  // namespace levyfbsde::detail
