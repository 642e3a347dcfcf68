// The fitted functions of one grid time on a tile of states, and the driver's flow from them.
#pragma once

#include <cstddef>
#include <deque>
#include <memory>
#include <vector>

#include "backward/policy.hpp"
#include "driver/integrator.hpp"

namespace levyfbsde::detail {

/// It lasts until the next visit of the SliceReader that gave it.
struct SliceValues {
  std::size_t k;                   // the step that starts here
  std::size_t slice;               // that was read
  DriverArguments at;              // whose y is the plan's function
  const double* const* functions;  // as an IncrementLayout orders them
};

/// The share of step k's driver that is read at its end.
double late_share(const Model& model, const Modes& modes, std::size_t k);

/// Of the hedges' component. Each stage takes what the one before it gives: SliceValues, a Tangent, a Flow.
class SliceReader {
 public:
  SliceReader(const Hedges& hedges, const Modes& modes, std::size_t width);

  /// The states must stay in place as long as the driver is read at them.
  SliceValues visit(std::size_t k, const double* const* x, std::size_t n, Detail detail);
  /// With the functions of slice k + 1, which stand in for those that are yet to be fitted.
  SliceValues visit_later(std::size_t k, const double* const* x, std::size_t n);

  /// Φ from the values `from`, for the early and the late share of step k.
  Flow flow_early(std::size_t k, const Tangent& tangent, const double* from);
  Flow flow_late(std::size_t k, const Tangent& tangent, const double* from);
  /// Y if the path goes on, given the early flow from the plan's function.
  [[nodiscard]] const double* going_on(const SliceValues& values, const Flow& early) const;
  /// Where each visit leaves y, or an entry of Z or Γ, as a Coupling counts them.
  [[nodiscard]] const double* argument(std::size_t entry) const {
    return rows_[entry == 0 ? hedges_.layout.mean() : hedges_.layout.argument(entry - 1)];
  }

  Evaluator evaluator;
  Driver driver;
  const std::unique_ptr<Integrator> integrator;
  const std::unique_ptr<Policy> policy;
  std::vector<const double*> others;  // as in DriverArguments

 private:
  friend class SliceReaders;

  /// At the evaluator's points. Without `value`, the caller sets the row of y.
  SliceValues read(std::size_t k, std::size_t slice, const double* const* x, std::size_t n, Detail detail,
                   bool value = true);

  const Hedges& hedges_;
  const Model& model_;
  Modes modes_;
  Rows rows_;
  Rows time_;
  Rows controls_;                    // from their reference
  std::vector<const double*> held_;  // as in DriverArguments
};

/// A reader for each component of Y. All must have visited the states before a driver is read.
class SliceReaders {
 public:
  SliceReaders(const Hedges& hedges, const Modes& modes, std::size_t width);

  SliceReader& operator[](std::size_t component) { return readers_[component]; }
  [[nodiscard]] std::size_t size() const { return readers_.size(); }
  /// With all of them.
  const std::vector<SliceValues>& visit(std::size_t k, const double* const* x, std::size_t n, Detail detail);

 private:
  std::deque<SliceReader> readers_;
  std::vector<double*> means_;  // the readers' rows of y
  std::vector<SliceValues> values_;
};

}  // namespace levyfbsde::detail
