// Spaces of functions of a few features, and least squares in them.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <utility>
#include <vector>

#include "kernels/arithmetic.hpp"
#include "runtime/record.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// A function in a space, in the form that the space evaluates.
using Coefficients = std::vector<double>;

/// A thread's scratch memory, for any space and up to `width` points.
class Workspace {
 public:
  explicit Workspace(std::size_t width) : width_(width), cells_(1, width) {}

  double* const* rows(std::size_t count) {
    if (rows_.size() < count) rows_ = Rows(count, width_);
    return rows_.from();
  }
  double* flat(std::size_t count) {
    if (flat_.size() < count) flat_.resize(count);
    return flat_.data();
  }
  int* cells() { return cells_[0]; }

  std::vector<const double*> pointers;
  std::vector<std::pair<int, int>> members;
  std::vector<Term> terms;

 private:
  std::size_t width_;
  Rows rows_;
  BasicRows<int> cells_;
  std::vector<double> flat_;
};

/// The sums of least squares. Each cell of a space has a matrix of `width` columns: the rows of its Gram
/// matrix, and then a row for each response.
struct NormalSums {
  NormalSums() = default;
  NormalSums(std::size_t cells, std::size_t width, std::size_t responses)
      : width(width), responses(responses), sums(cells * stride()) {}

  [[nodiscard]] std::size_t stride() const { return (width + responses) * width; }
  [[nodiscard]] const double* row(std::size_t cell, std::size_t i) const {
    return sums.data() + (cell * stride()) + (i * width);
  }
  void add(const NormalSums& other) {
    for (std::size_t i = 0; i < sums.size(); ++i) sums[i] += other.sums[i];
  }
  /// Replaces the first responses by those of `other`, which has the same points.
  void take_responses(const NormalSums& other) {
    for (std::size_t cell = 0; cell < sums.size() / stride(); ++cell)
      std::copy_n(other.row(cell, width), other.responses * width,
                  sums.data() + (cell * stride()) + (width * width));
  }

  std::size_t width = 0;
  std::size_t responses = 0;
  std::vector<double> sums;
};

/// The part of the responses that the features cannot explain. It sets the weight of priors of smoothness.
struct ResponseNoise {
  double share;  // of their variance
  /// Where it was measured, its variance in each of so many equal runs of the responses.
  std::span<const double> variances{};
};

class Space {
 public:
  /// Saved solutions store these numbers. Only the first release wrote `splines`.
  enum class Kind : std::uint8_t { splines, local, terms };

  virtual ~Space() = default;

  [[nodiscard]] virtual NormalSums moments(std::size_t responses) const = 0;
  /// Adds n points with features u. Without `gram`, only the responses' rows change.
  virtual void accumulate(const double* const* u, const double* const* responses, bool gram, std::size_t n,
                          NormalSums& moments, Workspace& workspace) const = 0;
  /// The best fit to each of the first `count` responses.
  [[nodiscard]] virtual std::vector<Coefficients> solve(const NormalSums& moments, std::size_t count,
                                                        ResponseNoise noise) const = 0;

  /// Sets `value` and, unless it is null, a row of `gradient` for each feature.
  virtual void evaluate(const Coefficients& function, const double* const* u, double* value,
                        double* const* gradient, std::size_t n, Workspace& workspace) const = 0;
  /// Sets a row for each function.
  virtual void evaluate_all(std::span<const Coefficients* const> functions, const double* const* u,
                            double* const* values, std::size_t n, Workspace& workspace) const {
    for (const Coefficients* function : functions) evaluate(*function, u, *values++, nullptr, n, workspace);
  }
  /// Sets `value` to the function, or to a part of it that holds all that depends on `features`. Returns
  /// whether it left something out.
  virtual bool evaluate_part(const Coefficients& function, const double* const* u,
                             std::span<const int> /*features*/, double* value, std::size_t n,
                             Workspace& workspace) const {
    evaluate(function, u, value, nullptr, n, workspace);
    return false;
  }
  /// The length of a function's coefficients.
  [[nodiscard]] virtual std::size_t length() const = 0;
  /// Writes its Kind first.
  virtual void write(Writer& writer) const = 0;
};

using SpacePtr = std::shared_ptr<const Space>;

}  // namespace levyfbsde::detail
