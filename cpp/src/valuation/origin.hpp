// What a fit alone says of the solution at (0, x0).
#pragma once

#include <limits>
#include <vector>

#include "hedges/hedges.hpp"

namespace levyfbsde::detail {

struct Origin {
  explicit Origin(const Hedges& hedges);

  std::vector<double> fitted;  // Y, Z and Γ
  std::vector<double> base;    // what the samples of each are added to
  double surface;              // the fitted function Y
  double reward = -std::numeric_limits<double>::infinity();
};

}  // namespace levyfbsde::detail
