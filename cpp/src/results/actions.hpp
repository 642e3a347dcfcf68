// What the fitted rule does at an exercise time.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "model/model.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

inline constexpr int kNoAction = -2;
inline constexpr int kNoComponent = -1;  // follows an action that reads no y

/// For paths that follow these `components` at grid time k: the component of y on which the action of each
/// depends most. x has a row for each entry of their states, which lie inside the domain, and are those
/// `before_events` or after them. `projected` is as for a Surface.
std::vector<int> actions(const Model& model, std::size_t k, bool before_events, bool projected,
                         std::span<const double> x, std::span<const int> components, const Control& control);

}  // namespace levyfbsde::detail
