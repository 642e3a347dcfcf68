// The features that a fit learns at one time: a few directions, and an index of them and a quadratic form.
#pragma once

#include <array>
#include <cstddef>
#include <memory>
#include <span>
#include <vector>

#include "regression/space.hpp"

namespace levyfbsde::detail {

/// A function ψ of u = direction · x + offset. Its slope is a quadratic spline with a knot at each whole u
/// from 0 to kIntervals, and is constant beyond them.
struct Ridge {
  static constexpr std::size_t kIntervals = 10;
  using Spline = std::array<double, kIntervals + 2>;  // the weights of B-splines

  std::vector<double> direction;
  double offset = 0;
  Spline slope{};
};

/// s = linear · (x - centre) + (x - centre) · form (x - centre) / 2 + Σ ψ(u) over the ridges.
struct RidgeIndex {
  static constexpr std::size_t kMostRidges = 8;

  std::vector<double> centre;
  std::vector<double> linear;
  std::vector<double> form;  // symmetric, or empty
  std::vector<Ridge> ridges;
  double misfit = 0;  // the share of the gradients' mean square that it left
};

/// Evaluates the features: first the index, and then each ridge's u.
class LearnedFeatures {
 public:
  static constexpr int kCount = 1 + RidgeIndex::kMostRidges;

  /// What `evaluate` leaves for the calls after it.
  class Scratch {
   public:
    Scratch(std::size_t dimension, std::size_t width);

   private:
    friend LearnedFeatures;
    Rows own_;
    Rows ridge_slopes_;
    Rows slopes_;  // of the quadratic part
    Rows products_;
    std::vector<double> matrix_;
  };

  explicit LearnedFeatures(RidgeIndex index);
  static std::shared_ptr<const LearnedFeatures> read(std::size_t dimension, Reader& reader);
  void write(Writer& writer) const;

  [[nodiscard]] const RidgeIndex& index() const { return index_; }
  /// Of the features that it sets. The others are 0.
  [[nodiscard]] std::size_t count() const { return 1 + index_.ridges.size(); }

  void evaluate(const double* const* x, double* const* u, std::size_t n, Scratch& scratch,
                Workspace& workspace) const;
  /// Adds the gradient in x of a function that has the `slopes` in the features.
  void add_gradient(const double* const* slopes, double* const* gradient, std::size_t n,
                    Scratch& scratch) const;
  /// The features u after some components have changed by `moves`. Unless it is empty, `pattern` has the
  /// proportions of those moves, which are the same at all points. The rows last until the next call.
  const double* const* move(const double* const* u, std::span<const int> components,
                            const double* const* moves, std::span<const double> pattern, std::size_t n,
                            Scratch& scratch, Workspace& workspace) const;

 private:
  /// Sets the index from the directions and the quadratic part. `slopes` may be null.
  void add_ridges(double* const* u, const double* quadratic, double* const* slopes, std::size_t n,
                  Workspace& workspace) const;

  RidgeIndex index_;
  std::vector<double> directions_;  // as a matrix, with their offsets
  std::vector<double> offsets_;
  std::vector<double> origin_slopes_;  // of the quadratic part, at x = 0
  std::vector<double> pieces_;         // cubics, by ridge and then cell
};

using LearnedPtr = std::shared_ptr<const LearnedFeatures>;

}  // namespace levyfbsde::detail
