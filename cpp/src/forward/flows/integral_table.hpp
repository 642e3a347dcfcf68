// A table of an integral over the sizes that depends on one number.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "functions/expression.hpp"

namespace levyfbsde::detail {

struct TableEntry {
  double value;
  double allowed;  // error
};

/// Some functions of `argument`, as cubic pieces in arsinh((argument - centre) / spread), which reach as far
/// as any path. A piece is halved until it agrees with the functions between its knots. Nothing if they are
/// not finite, or need too many pieces.
std::optional<Expressions> integral_table(Composer& composer, const Expression& argument, double centre,
                                          double spread,
                                          const std::function<std::vector<TableEntry>(double)>& functions);

}  // namespace levyfbsde::detail
