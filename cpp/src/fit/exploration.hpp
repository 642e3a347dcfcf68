// The feedback that training paths must try.
#pragma once

#include <cstdint>
#include <vector>

#include "model/model.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

/// An interval for each entry of θ. A fit knows only the states that its paths reach. So where a far larger
/// constant control earns more on a few paths, its interval holds that; and that of y holds each constant
/// that leads them to where they earn as much.
std::vector<Interval> explore_feedback(const Model& model, std::uint64_t seed, const Control& control);

}  // namespace levyfbsde::detail
