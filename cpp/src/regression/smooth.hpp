// The space of a polynomial plus spline terms, and the choice among its terms.
#pragma once

#include <array>
#include <cstddef>
#include <functional>
#include <span>
#include <utility>
#include <vector>

#include "regression/spline_term.hpp"

namespace levyfbsde::detail {

/// A polynomial in all features, continued linearly beyond the data, plus spline terms in a few each.
class SmoothSpace final : public Space {
 public:
  /// `scales` has one for each feature, unless the polynomial is constant. The terms have these `forms`.
  SmoothSpace(MonomialsPtr monomials, std::vector<Scale> scales, TermForms forms,
              std::vector<SplineTerm> terms);
  /// Of kind `splines`, the forms are a plain spline for each feature.
  static SpacePtr read(Kind kind, MonomialsPtr monomials, TermForms forms, Reader& reader);

  [[nodiscard]] NormalSums moments(std::size_t responses) const override;
  void accumulate(const double* const* u, const double* const* responses, bool gram, std::size_t n,
                  NormalSums& moments, Workspace& workspace) const override;
  [[nodiscard]] std::vector<Coefficients> solve(const NormalSums& moments, std::size_t count,
                                                ResponseNoise noise) const override;
  void evaluate(const Coefficients& function, const double* const* u, double* value, double* const* gradient,
                std::size_t n, Workspace& workspace) const override;
  void evaluate_all(std::span<const Coefficients* const> functions, const double* const* u,
                    double* const* values, std::size_t n, Workspace& workspace) const override;
  bool evaluate_part(const Coefficients& function, const double* const* u, std::span<const int> features,
                     double* value, std::size_t n, Workspace& workspace) const override;
  [[nodiscard]] std::size_t length() const override { return starts_.back(); }
  void write(Writer& writer) const override;

  [[nodiscard]] const std::vector<SplineTerm>& terms() const { return terms_; }
  /// The number of a term's form.
  [[nodiscard]] std::size_t number(const SplineTerm& term) const { return &term.form() - forms_->data(); }
  /// The monomials, and then the basis functions of each term.
  [[nodiscard]] std::size_t columns() const { return columns_; }
  /// The penalised normal equations of the first `count` responses, as `solve_normal_equations` takes them.
  [[nodiscard]] std::vector<double> equations(const NormalSums& moments, std::size_t count,
                                              double noise) const;
  /// The function without the terms that `drops` names.
  [[nodiscard]] Coefficients without(Coefficients function,
                                     const std::function<bool(const TermForm&)>& drops) const;
  /// The sum of the terms whose splines are of the same features as that of `form`, along that argument, in
  /// the size that all members give it together. Empty if there is none.
  [[nodiscard]] std::vector<double> profile(const Coefficients& function, const TermForm& form,
                                            const std::vector<double>& values) const;

 private:
  [[nodiscard]] bool banded() const {
    return terms_.size() == 1 && terms_[0].form().weights.size() == 1 && monomials_->size() == 1;
  }
  double* const* design(const double* const* u, std::size_t n, Workspace& workspace) const;

  MonomialsPtr monomials_;
  std::vector<Scale> scales_;
  TermForms forms_;
  std::vector<SplineTerm> terms_;
  std::vector<std::size_t> starts_;  // of each term's cubics in a function, and then their end
  std::size_t columns_;
  std::size_t members_ = 0;
  /// For each term and member that reads a feature: that feature, the term and the member, in rising order.
  std::vector<std::array<int, 3>> readers_;
};

/// Whether to keep each term. In their order, each optional one is fitted to one half of the points, together
/// with those kept so far, and tried on the other half, both ways round. It stays if that lowers the sum of
/// squares of some response by more than chance would, and by `share` of the whole.
///
/// The squares of each response of `halves` about its mean add up to its entry of `squares`, over `points`
/// points.
std::vector<bool> select_terms(const SmoothSpace& space, const std::array<NormalSums, 2>& halves,
                               double noise, std::span<const double> squares, double points, double share);

}  // namespace levyfbsde::detail
