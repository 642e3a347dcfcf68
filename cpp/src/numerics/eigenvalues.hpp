// Eigenvalues of small matrices that are not symmetric.
#pragma once

#include <complex>
#include <cstddef>
#include <vector>

namespace levyfbsde::detail {

/// Those of an upper Hessenberg matrix whose columns begin `stride` apart. Of a conjugate pair it gives one,
/// and it gives none if the iteration fails.
std::vector<std::complex<double>> hessenberg_eigenvalues(const double* columns, std::size_t size,
                                                         std::size_t stride);

}  // namespace levyfbsde::detail
