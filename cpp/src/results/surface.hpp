// y, z, Γ and the exercise region at any (t, x).
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "model/evaluator.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

enum class Quantity : std::uint8_t { y, z, gamma, exercise, continuation, control };

/// The solution as functions of (t, x): a model's slices, interpolated linearly in time.
class Surface {
 public:
  /// Room for `width` points, and for any quantity of the model that has at most `rows` rows.
  struct Worker {
    Worker(const Model& model, std::size_t rows, std::size_t width);

    Evaluator evaluator;
    Rows inputs;  // t and x
    Rows early;   // at the start of the step, and then the result
    Rows late;
    Rows shares;  // of the step that has passed
  };

  /// `correction` is added to each component of the fitted Y at time 0. With `projected`, Y at the horizon is
  /// the terminal function's fitted projection, for a model that was saved without that function.
  Surface(ModelPtr model, std::vector<double> correction, Quantity quantity, bool projected = false);

  /// The same, but Z and Γ do not lean toward a later time at which they jump, and Y follows the exercise
  /// region beyond the paths.
  [[nodiscard]] Surface sided() const;
  /// That, for a model of the same problem whose times crowd toward a date. In the step that ends there, if
  /// it has one, Y follows the root of the time that is left, as it does at a kink.
  [[nodiscard]] Surface over(ModelPtr refined, double date) const;

  /// The values that each point gets: those of each component of Y in turn.
  [[nodiscard]] std::size_t rows() const;
  /// At the points that the evaluator visits, at grid time k. `out` has one row more than `rows`.
  void at_node(std::size_t k, Evaluator& evaluator, double* const* out, std::size_t n) const;
  /// The last grid time that is not after t.
  [[nodiscard]] std::size_t step_of(double t) const;
  /// The share of step k that has passed at t. It is 0 within rounding of the step's start.
  [[nodiscard]] double share_of(std::size_t k, double t) const;
  /// The rows at the worker's inputs, whose times all lie in step k.
  const double* const* within_step(std::size_t k, Worker& worker, std::size_t n) const;
  /// x holds each component in turn and `out` each row, of t.size() values.
  void evaluate(std::span<const double> t, const double* x, double* out, const Control& control) const;

 private:
  /// Whether the quantity follows from the values of Y, and not from its changes.
  [[nodiscard]] bool of_values() const {
    return quantity_ != Quantity::z && quantity_ != Quantity::gamma && quantity_ != Quantity::control;
  }
  /// Y if no action is taken, at the points that the evaluator visits at grid time k.
  void going_on(std::size_t k, Evaluator& evaluator, double* const* out) const;
  /// The points at which a path has left the domain. `exits` gets each component of Y at them.
  std::vector<int> take_out_stopped(std::size_t k, Worker& worker, std::size_t n,
                                    std::vector<double>& exits) const;
  void between_nodes(std::size_t k, Worker& worker, std::size_t n) const;
  bool clamp_to_paths(std::size_t k, Worker& worker, std::size_t n) const;
  void stop_beyond_paths(std::size_t k, Worker& worker, std::size_t n) const;
  void choose_before_events(std::size_t k, Worker& worker, std::size_t n) const;
  void apply_obstacle(std::size_t k, Worker& worker, std::size_t n) const;

  ModelPtr model_;
  std::vector<double> correction_;
  Quantity quantity_;
  bool projected_;
  bool sided_ = false;
  double date_ = -1;
  std::vector<JumpRule> rules_;
};

}  // namespace levyfbsde::detail
