#include "numerics/eigenvalues.hpp"

#define EIGEN_DONT_PARALLELIZE
#include <Eigen/Eigenvalues>

namespace levyfbsde::detail {

std::vector<std::complex<double>> hessenberg_eigenvalues(const double* columns, std::size_t size,
                                                         std::size_t stride) {
  if (size == 1) return {*columns};
  const auto n = static_cast<Eigen::Index>(size);
  const Eigen::MatrixXd matrix =
      Eigen::MatrixXd::Map(columns, static_cast<Eigen::Index>(stride), n).topRows(n);
  Eigen::RealSchur<Eigen::MatrixXd> schur(n);
  if (schur.computeFromHessenberg(matrix, matrix, false).info() != Eigen::Success) return {};
  const Eigen::MatrixXd& t = schur.matrixT();
  std::vector<std::complex<double>> values;
  for (Eigen::Index i = 0; i < n; ++i) {
    if (i + 1 == n || t(i + 1, i) == 0) {
      values.emplace_back(t(i, i));
      continue;
    }
    const double half = (t(i, i) - t(i + 1, i + 1)) / 2;
    values.emplace_back(t(i, i) - half, std::sqrt(std::abs((half * half) + (t(i + 1, i) * t(i, i + 1)))));
    ++i;
  }
  return values;
}

}  // namespace levyfbsde::detail
