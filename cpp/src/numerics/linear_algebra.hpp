// Small dense problems. Only linear_algebra.cpp sees Eigen.
#pragma once

#include <complex>
#include <cstddef>
#include <vector>

namespace levyfbsde::detail {

/// Solves normal equations in place. `system` has rows of `size` values: the lower triangle of the Gram
/// matrix, and then the right-hand sides, which become the solutions. Columns that are zero or repeat others
/// get no weight.
void solve_normal_equations(std::vector<double>& system, std::size_t size);

/// Replaces the symmetric `right` by the X with gram X + X gram = right. Only the lower triangle of `gram` is
/// read, and `ridge` is added to its diagonal.
void solve_lyapunov(const std::vector<double>& gram, double ridge, std::vector<double>& right,
                    std::size_t size);

/// The eigenvalues of a symmetric tridiagonal matrix, rising.
std::vector<double> tridiagonal_eigenvalues(const std::vector<double>& diagonal,
                                            const std::vector<double>& beside);

/// Those of an upper Hessenberg matrix whose columns begin `stride` apart. Of a conjugate pair it gives one,
/// and it gives none if the iteration fails.
std::vector<std::complex<double>> hessenberg_eigenvalues(const double* columns, std::size_t size,
                                                         std::size_t stride);

}  // namespace levyfbsde::detail
