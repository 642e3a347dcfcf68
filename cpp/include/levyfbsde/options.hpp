// The choices that `simulate` and `solve` offer.
#pragma once

#include <cstdint>

namespace levyfbsde {

/// What becomes of the jumps that a truncation discards.
enum class SmallJumps : std::uint8_t {
  automatic,  ///< `gaussian` where that limit holds, else `drop`
  drop,       ///< nothing takes their place, as in the paper
  gaussian,   ///< a Brownian motion of the same variance takes their place
};

/// The forward Euler scheme.
enum class Grid : std::uint8_t {
  jump_adapted,  ///< every jump ends a step
  regular,
};

/// Where the noise comes from.
enum class Sampling : std::uint8_t {
  random,  ///< pseudo-random numbers
  sobol,   ///< Sobol's points, scrambled so that each path alone has the right law
};

/// The backward scheme. `implicit_euler` and `explicit_euler` are the paper's.
enum class Scheme : std::uint8_t { multistep, implicit_euler, explicit_euler };

}  // namespace levyfbsde
