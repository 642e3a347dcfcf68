// The space of piecewise polynomials on a partition.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "regression/monomials.hpp"
#include "regression/space.hpp"

namespace levyfbsde::detail {

/// A polynomial on each cell of a partition. The first feature is cut at its quantiles, each part at those of
/// the second, and so on, so that no cell is empty however the features depend on one another.
class LocalSpace final : public Space {
 public:
  /// Cuts a sample of n points into `parts` along each feature.
  LocalSpace(MonomialsPtr monomials, int parts, const double* const* u, std::size_t n);
  LocalSpace(MonomialsPtr monomials, Reader& reader);

  [[nodiscard]] Moments moments(std::size_t responses) const override;
  void accumulate(const double* const* u, const double* const* responses, bool gram, std::size_t n,
                  Moments& moments, Workspace& workspace) const override;
  [[nodiscard]] std::vector<Coefficients> solve(const Moments& moments, std::size_t count,
                                                ResponseNoise noise) const override;
  void evaluate(const Coefficients& function, const double* const* u, double* value, double* const* gradient,
                std::size_t n, Workspace& workspace) const override;
  [[nodiscard]] std::size_t length() const override { return cells() * monomials_->size(); }
  void write(Writer& writer) const override;

 private:
  struct Split {
    std::size_t first;  // among the next feature's splits, or the cells
    std::vector<double> edges;
  };

  [[nodiscard]] std::size_t cells() const { return scales_.size() / splits_.size(); }
  void add_split(std::size_t feature, std::vector<double> edges);
  /// Finds the cell of point p, and its monomials there.
  std::size_t expand(const double* const* u, std::size_t p, double* monomials) const;

  MonomialsPtr monomials_;
  std::vector<std::vector<Split>> splits_;  // by feature
  std::vector<Scale> scales_;               // by cell, then feature
};

}  // namespace levyfbsde::detail
