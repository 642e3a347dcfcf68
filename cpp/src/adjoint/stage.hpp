// The adjoint of one thing that happens along a path, and what compiles it from formulas.
#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <optional>
#include <vector>

#include "adjoint/lifted.hpp"
#include "functions/expression.hpp"

namespace levyfbsde::detail {

/// Y is the value that one path realises from some time on, and w its weight in the value at time 0. The
/// adjoint p is the derivative of that in the state. A stage takes w forward, and Y and p back.
struct Stage {
  struct Product {
    std::size_t slot;
    std::size_t left;
    std::size_t right;
  };
  struct Table {
    std::size_t first;  // slot
    const Piecewise* pieces;
  };

  /// Gives p, Y if there is a `forward`, some `extras`, the derivative in each table's reading with its two
  /// arguments, and the left and the right factors.
  FunctionPtr backward;
  FunctionPtr forward;  // null where w and Y stay as they are
  std::size_t states = 0;
  std::size_t values = 0;
  std::size_t extras = 0;
  std::vector<Table> tables;
  std::vector<Product> products;  // each adds to its slot, and `left` rises
  std::size_t lefts = 0;
};

/// The numbers of a baseline: p is about w (intercept + slope x), within the two limits.
enum Baseline : std::uint8_t { kIntercept, kSlope, kLowest, kHighest, kBaseline };

/// The sizes of a stage's inputs, whose order is that of the StageBuilder's.
struct StageShape {
  int dimension;
  int values;   // of Y
  int numbers;  // of a level
  int noises;
  int fits;
  bool fitted;  // or else those count as 0
  int controls;

  [[nodiscard]] int of_fit() const { return fits + controls; }
  [[nodiscard]] int uniform() const { return 2 + (kBaseline * dimension) + numbers; }
};

/// Collects a weighted sum of expressions, and differentiates it with the weights held fixed.
class StageBuilder {
 public:
  /// Only those `functions` may be called, and none of them more than so many `times`.
  StageBuilder(const StageShape& shape, int states, const std::vector<const Lifted*>& functions, int times,
               int more_slots = 0);

  /// Its own outputs. With `gaps` it has steps, of which one may be `negated`, and they get by how much each
  /// comparison holds.
  Expressions call(const Lifted& lifted, const Expressions& arguments, Expressions* gaps = nullptr,
                   int negated = -1);
  /// An input that has the `value`, but is held fixed in any derivative.
  Expression held(const Expression& value);
  /// The same, with a slot for the derivative in it.
  Expression slot(std::size_t number, const Expression& value);
  /// The derivatives in some inputs of one expression, or of a weighted sum.
  Expressions slopes(const Expression& of, const Expressions& in) { return slopes({of}, {1}, in); }
  Expressions slopes(const Expressions& of, const Expressions& weights, const Expressions& in);
  void add(const Expression& weight, const Expression& term);
  /// `y` is Y before the stage, or empty if that is the later one. The extras are the derivatives in some
  /// inputs, and then the expressions that are `passed` on.
  Stage finish(const Expressions& y, const Expressions& inputs = {}, const Expressions& passed = {});

 private:
  struct Held {
    Expression input;
    Expression value;
    std::optional<std::size_t> slot;
  };
  struct Reading {
    Stage::Table table;
    Expression added, first, second;
  };

  Expressions take(int count);
  std::vector<int> nodes(const Expressions& all);
  Expressions expressions(const std::vector<int>& all);
  [[nodiscard]] Graph substituted(const Expressions& outputs);

  StageShape shape_;
  int inputs_;  // that are left once those that are held have their values
  int taken_ = 0;
  Composer composer_;
  std::map<const Lifted*, Expressions> constants_;
  std::vector<Held> held_;
  std::vector<Reading> readings_;
  Expressions weights_;
  Expressions terms_;

 public:
  // The inputs, in their order. The first four are the same on all paths.
  Expression t, length;
  Expressions baseline;
  Expressions numbers;
  Expressions x, next;  // the states before and after the stage
  Expressions noise;    // of each Brownian motion, each measure and each entry of Γ
  Expressions fit;      // y, z and Γ
  Expressions control;  // the fitted one, which the envelope theorem lets stay as it is on each path
  Expressions w, later, p;
};

Expressions concatenated(std::initializer_list<Expressions> parts);

}  // namespace levyfbsde::detail
