// What a general jump adds to the motion between jumps: its compensator, and a stand-in for what is
// discarded.
#pragma once

#include <vector>

#include "forward/analysis/probes.hpp"
#include "forward/level.hpp"

namespace levyfbsde::detail {

/// With an entry for each component that the term moves.
struct JumpFields {
  Expressions drift;
  std::vector<Expressions> stand_ins;  // the loadings of each Brownian motion
};

/// The composer's first inputs are t and the block's components.
JumpFields jump_fields(Composer& composer, const ForwardEquation& equation, const JumpTerm& term, int measure,
                       const Level& level, const Probes& probes);

}  // namespace levyfbsde::detail
