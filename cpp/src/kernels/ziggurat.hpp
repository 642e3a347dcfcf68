// McFarland's ziggurat (2016). Its layers lie wholly under the density, so a point of a layer needs no test.
#pragma once

#include <cstddef>
#include <cstdint>

namespace levyfbsde::detail {

inline constexpr std::size_t kLayers = 256;

/// The widths of the layers, each of which holds 1/256 of the mass of |X|. The last few are NaN: they stand
/// for the mass that no layer covers.
const double* normal_layers();
const double* exponential_layers();

/// A draw from the mass that no layer covers, with the xoshiro256++ generator whose four words are `state`.
double normal_remainder(std::uint64_t* state);
double exponential_remainder(std::uint64_t* state);

}  // namespace levyfbsde::detail
