// One term of a smooth space: a spline of one feature, times a polynomial in a few others.
#pragma once

#include <array>
#include <cstddef>
#include <memory>
#include <string>
#include <vector>

#include "regression/monomials.hpp"
#include "regression/space.hpp"

namespace levyfbsde::detail {

/// What a term is at all times: Σ weights[i] φ(features of member i), with one φ for all members. Sharing φ
/// keeps the basis small where many components play the same part.
struct TermForm {
  TermForm(std::vector<std::vector<int>> axes, std::vector<double> weights, int degree);
  /// With one member.
  TermForm(const std::vector<int>& features, int degree);
  static TermForm read(int features, Reader& reader);
  void write(Writer& writer) const;

  /// Its number of basis functions, on so many intervals.
  [[nodiscard]] std::size_t size(int pieces) const { return (pieces + 3) * monomials->size(); }

  std::vector<std::vector<int>> axes;  // features, by argument of φ and then member; the spline's come first
  std::vector<double> weights;
  int degree;
  MonomialsPtr monomials;  // in the other arguments
  /// Whether φ is constant well beyond the paths. A driver that is steep in z would chase a slope for ever.
  bool levels_off = false;
  // The rest guides the fit, and is not saved.
  std::string name;
  int intervals = 1;
  double growth = 1;      // by which a function of high curvature may multiply the intervals
  bool optional = false;  // whether it must earn its place on held-out paths
};

using TermForms = std::shared_ptr<const std::vector<TermForm>>;

/// A term at one time. The spline goes on as a straight line beyond its knots, and the polynomial reads its
/// features through a bounded map, so no state is far outside what the paths have seen.
class SplineTerm {
 public:
  /// `scales` has one for each axis. There are at least two knots, in the units of the first.
  SplineTerm(const TermForm& form, std::vector<Scale> scales, std::vector<double> knots);

  [[nodiscard]] const TermForm& form() const { return *form_; }
  [[nodiscard]] const std::vector<Scale>& scales() const { return scales_; }
  [[nodiscard]] const std::vector<double>& knots() const { return knots_; }
  [[nodiscard]] std::size_t columns() const { return form_->size(static_cast<int>(knots_.size()) - 1); }
  /// The length of a function's cubics.
  [[nodiscard]] std::size_t length() const { return cells_.size() * cell_width(); }

  /// Adds one member's part of a function to `value` and, unless it is null, to `gradient`.
  void add_member(std::size_t member, const double* pieces, const double* const* u, double* value,
                  double* const* gradient, std::size_t n, Workspace& workspace) const;
  /// Adds the whole term of each function, whose pieces begin at `start`. They share the search for the
  /// cells.
  void add_all(std::span<const Coefficients* const> functions, std::size_t start, const double* const* u,
               double* const* values, std::size_t n, Workspace& workspace) const;
  /// φ at one value of its first argument, with the others at their centres.
  [[nodiscard]] double profile(const double* pieces, double u) const;

  /// Adds its basis functions to a row each. `spare` has `spare_rows` rows.
  void add_design(const double* const* u, double* const* rows, double* const* spare, int* cell,
                  std::size_t n) const;
  /// Adds the products of those columns with a response to `out`, without making them.
  void add_products(const double* const* u, const double* response, double* out, std::size_t n,
                    Workspace& workspace) const;
  [[nodiscard]] std::size_t spare_rows() const { return 1 + scales_.size() + form_->monomials->size(); }

  /// Alone in its space and with one member, it has a banded Gram matrix, which is summed cell by cell.
  [[nodiscard]] NormalSums cell_moments(std::size_t responses) const {
    return {cells_.size(), cell_width(), responses};
  }
  void accumulate_cells(const double* const* u, const double* const* responses, bool gram, std::size_t n,
                        NormalSums& moments, Workspace& workspace) const;
  /// From those sums to normal equations of `size` columns, of which the last are this term's.
  void assemble_cells(const NormalSums& moments, std::size_t count, std::vector<double>& system,
                      std::size_t size) const;

  /// Adds the prior's precision to a Gram matrix whose rows are `stride` apart, from this term's `corner` on.
  void penalise(double noise, double* corner, std::size_t stride) const;
  /// For a lone spline, after its normal equations were solved for `count` responses (smoothing.cpp).
  /// Penalises the squared third derivative, by the multiple of greatest marginal likelihood for the first
  /// response of each run, whose noise has those `variances`.
  void smooth(std::vector<double>& system, std::size_t count, std::span<const double> variances) const;
  /// Appends the cubics of a combination of its basis functions.
  void expand(const double* weights, Coefficients& function) const;

 private:
  /// The four B-splines that live on a cell, as cubics in the distance from its origin.
  struct Cell {
    std::size_t first;  // the number of the first of them
    std::array<std::array<double, 4>, 4> cubics;
  };

  [[nodiscard]] std::size_t cell_width() const { return 4 * form_->monomials->size(); }
  /// Sets the cells, the offsets in spare[0], and the monomials in the rows that it returns.
  double* const* place(std::size_t member, const double* const* u, double* const* spare, int* cell,
                       std::size_t n) const;

  const TermForm* form_;
  std::vector<Scale> scales_;
  std::vector<double> knots_;
  std::vector<double> edges_;  // between the cells: the knots, and where it levels off
  std::vector<Cell> cells_;
};

}  // namespace levyfbsde::detail
