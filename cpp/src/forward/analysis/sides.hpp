// Finds the sides of a domain that was written as one value.
#pragma once

#include "levyfbsde/detail/function.hpp"

namespace levyfbsde::detail {

/// The same domain, in which a traced value that is the least of several has become those: min(x) - 80 and
/// 1 - |x| have flat sides. One that is written twice is given once.
FunctionPtr split_sides(const FunctionPtr& domain);

}  // namespace levyfbsde::detail
