// The forward equation, split into independent blocks.
#pragma once

#include <cstddef>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "forward/analysis/jump_term.hpp"
#include "forward/schedule.hpp"
#include "functions/expression.hpp"
#include "functions/interval.hpp"
#include "levyfbsde/detail/equations.hpp"
#include "runtime/lazy.hpp"

namespace levyfbsde::detail {

/// An entry of b, a or h that is not identically zero. Rows and columns count within the block.
struct Entry {
  int row;
  int column;
  int source;    // which of the block's computed values it is, or -1 for a constant
  double value;  // that constant, else 1
  double offset = 0;
};

/// The values that one component can take.
struct Support {
  Interval bounds;            // declared or inferred
  bool attainable = true;     // false if a coefficient is infinite at a bound
  bool proportional = false;  // whether it has noise, and is a factor of all its own coefficients
};

/// A block's coefficients in a composer: an entry of the drift for each component, and the others as listed.
struct Composed {
  Expressions drift;
  Expressions diffusion;
  Expressions jump;
};

/// Components that neither read any other component nor share its noise. Each block has its own jump-adapted
/// grid, so a jump costs no work outside its block.
struct Block {
  std::vector<int> components;
  std::vector<int> brownians;
  std::vector<int> measures;
  std::vector<Entry> drift;
  std::vector<Entry> diffusion;
  std::vector<Entry> jump;
  /// By measure, in place of `jump`, unless the jumps have the paper's form.
  std::vector<JumpTerm> general;
  std::vector<FunctionPtr>
      functions;                   // of (t, the block's components); their outputs are the sources in turn
  std::vector<std::string> names;  // of the coefficient behind each source
  bool reads_time = false;
  std::vector<Support> supports;  // by component

  /// Whether nothing that moves it reads t or x.
  [[nodiscard]] bool constant() const;
  [[nodiscard]] int dimension() const { return static_cast<int>(components.size()); }
  [[nodiscard]] bool keeps_sign(int i) const { return supports[i].proportional; }
  /// Of the composer's first inputs, which stand for t and the components, within the bounds.
  [[nodiscard]] Composed compose(Composer& composer) const;
  /// The ranges of t and the components.
  [[nodiscard]] std::vector<Interval> ranges() const;
  void evaluate(const double* const* in, double* const* sources, std::size_t n) const {
    for (const FunctionPtr& function : functions) {
      function->evaluate(in, sources, n);
      sources += function->outputs();
    }
  }
};

struct Discretisation;

/// The forward equation, compiled: b, a and h share their common parts and have lost their zeros.
struct Dynamics {
  /// With `split` false all components form one block, as they do under a domain or events.
  explicit Dynamics(ForwardEquation equation, bool split = true);

  ForwardEquation equation;
  std::vector<Block> blocks;
  /// The same blocks, in which a computed entry is value * source + offset. The Euler step applies those two
  /// for free, so 0.5 sin x and 1 + 0.2 sin x need one source between them.
  std::vector<Block> factored;
  bool wants_wide_tiles = false;
  /// For each component, where it stays. No function of the user's may be read outside.
  std::vector<Interval> bounds;
  /// For each component, whether it moves in proportion to itself, so that only a jump can change its sign.
  std::vector<bool> proportional;
  /// The times at which a function steps, and those of the schedule.
  std::vector<double> breaks;
  Schedule schedule;
  FunctionPtr clearance;  // the least of the domain's values, if there is a domain
  /// Says so if the process would cross a declared bound.
  std::optional<std::string> warning;
  /// Kept by `discretise`.
  std::shared_ptr<Memo<std::vector<double>, Discretisation>> discretisations;
  /// Kept by `entry_test`.
  std::shared_ptr<Lazy<FunctionPtr>> entry;

  [[nodiscard]] bool bounded() const;
  /// Whether any step is exact: b, a and h are constant, and no domain is watched between the nodes.
  [[nodiscard]] bool constant() const;
  /// Whether there is a domain that is looked at all the time.
  [[nodiscard]] bool watched() const { return equation.domain && equation.monitor.empty(); }
  /// Whether a level's jumps may end substeps. An intensity and a watched domain need that on either grid.
  [[nodiscard]] bool follows_jumps(bool adapted) const { return adapted || watched() || equation.intensity; }
  /// Whether they do in a block: where its steps are exact they need not.
  [[nodiscard]] bool needs_nodes(const Block& block, bool adapted) const {
    return follows_jumps(adapted) && !block.measures.empty() && (!block.constant() || bounded() || watched());
  }
};

}  // namespace levyfbsde::detail
