// The forward equation, split into independent blocks.
#pragma once

#include <cstddef>
#include <string>
#include <vector>

#include "levyfbsde/detail/equations.hpp"

namespace levyfbsde::detail {

/// An entry of b, a or h that is not identically zero. Rows and columns count within the block.
struct Entry {
  int row;
  int column;
  int source;    // which of the block's computed values it is, or -1 for a constant
  double value;  // that constant, else 1
  double offset = 0;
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
  std::vector<FunctionPtr>
      functions;                   // of (t, the block's components); their outputs are the sources in turn
  std::vector<std::string> names;  // of the coefficient behind each source
  bool reads_time = false;

  [[nodiscard]] bool constant() const { return functions.empty(); }
  void evaluate(const double* const* in, double* const* sources, std::size_t n) const {
    for (const FunctionPtr& function : functions) {
      function->evaluate(in, sources, n);
      sources += function->outputs();
    }
  }
};

/// The forward equation, compiled: b, a and h share their common parts and have lost their zeros.
struct Dynamics {
  /// With `split` false all components form one block.
  explicit Dynamics(ForwardEquation equation, bool split = true);

  ForwardEquation equation;
  std::vector<Block> blocks;
  /// The same blocks, in which a computed entry is value * source + offset. The Euler step applies those two
  /// for free, so 0.5 sin x and 1 + 0.2 sin x need one source between them.
  std::vector<Block> factored;
  bool wants_wide_tiles = false;
};

}  // namespace levyfbsde::detail
