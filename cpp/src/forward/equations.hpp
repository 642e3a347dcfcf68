// Checks that forward and backward equations share.
#pragma once

#include <vector>

#include "levyfbsde/detail/equations.hpp"

namespace levyfbsde::detail {

void require_shape(const char* name, const FunctionPtr& function, int inputs, int outputs);
void require_times(const char* name, const std::vector<double>& times, double horizon);

}  // namespace levyfbsde::detail
