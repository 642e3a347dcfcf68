// Spaces of functions of a few features, and least squares in them.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <memory>
#include <span>
#include <vector>

#include "runtime/record.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// A function in a space, in the form that the space evaluates.
using Coefficients = std::vector<double>;

/// A range of a feature. The default is empty.
struct Range {
  double low = std::numeric_limits<double>::infinity();
  double high = -std::numeric_limits<double>::infinity();
};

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

 private:
  std::size_t width_;
  Rows rows_;
  BasicRows<int> cells_;
  std::vector<double> flat_;
};

/// The sums of least squares. Each cell of a space has a matrix of `width` columns: the rows of its Gram
/// matrix, and then a row for each response.
struct Moments {
  Moments() = default;
  Moments(std::size_t cells, std::size_t width, std::size_t responses)
      : width(width), responses(responses), sums(cells * stride()) {}

  [[nodiscard]] std::size_t stride() const { return (width + responses) * width; }
  [[nodiscard]] const double* row(std::size_t cell, std::size_t i) const {
    return sums.data() + (cell * stride()) + (i * width);
  }
  void add(const Moments& other, double weight = 1) {
    for (std::size_t i = 0; i < sums.size(); ++i) sums[i] += weight * other.sums[i];
  }
  /// Replaces the first response by that of `other`, whose points have the Gram matrix of `data`. Whatever
  /// was added here to those points gets their mean response.
  void take_response(const Moments& other, const Moments& data) {
    const std::size_t cells = sums.size() / stride();
    double total = 0;
    double count = 0;
    for (std::size_t cell = 0; cell < cells; ++cell) {
      total += other.row(cell, width)[0];
      count += data.row(cell, 0)[0];
    }
    for (std::size_t cell = 0; cell < cells; ++cell) {
      for (std::size_t j = 0; j < width; ++j) {
        const double added = row(cell, 0)[j] - data.row(cell, 0)[j];
        sums[(cell * stride()) + (width * width) + j] =
            other.row(cell, width)[j] + (added != 0 ? added * total / count : 0);
      }
    }
  }

  std::size_t width = 0;
  std::size_t responses = 0;
  std::vector<double> sums;
};

class Space {
 public:
  /// Saved solutions store these numbers.
  enum class Kind : std::uint8_t { smooth, local };

  virtual ~Space() = default;

  [[nodiscard]] virtual Moments moments(std::size_t responses) const = 0;
  /// Adds n points with features u. Without `gram`, only the responses' rows change.
  virtual void accumulate(const double* const* u, const double* const* responses, bool gram, std::size_t n,
                          Moments& moments, Workspace& workspace) const = 0;
  /// The best fit to each of the first `count` responses.
  [[nodiscard]] virtual std::vector<Coefficients> solve(const Moments& moments, std::size_t count) const = 0;

  /// Sets `value` and, unless it is null, a row of `gradient` for each feature.
  virtual void evaluate(const Coefficients& function, const double* const* u, double* value,
                        double* const* gradient, std::size_t n, Workspace& workspace) const = 0;
  /// If it is a spline of its only feature, some values of that feature in each interval, rising.
  [[nodiscard]] virtual std::vector<double> collocation_points() const { return {}; }
  /// For such a spline, holds its bends near those of a function with these `slopes` at the
  /// collocation_points, so that it departs from that function only over widths w with w² (points within w) >
  /// `stiffness` there.
  virtual void penalise_curvature(Moments& /*moments*/, const double* /*slopes*/,
                                  const double* /*stiffness*/) const {}
  /// The length of a function's coefficients.
  [[nodiscard]] virtual std::size_t length() const = 0;
  /// Writes its Kind first.
  virtual void write(Writer& writer) const = 0;
};

using SpacePtr = std::shared_ptr<const Space>;

}  // namespace levyfbsde::detail
