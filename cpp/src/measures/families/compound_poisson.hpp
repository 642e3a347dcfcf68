// Finitely many jumps, with any law of their sizes.
#pragma once

#include <memory>

#include "measures/vector_sizes.hpp"

namespace levyfbsde::detail {

Measure compound_poisson(double intensity, const std::shared_ptr<const QuantileTable>& law);
Measure compound_poisson(double intensity, VectorSizesPtr sizes);

}  // namespace levyfbsde::detail
