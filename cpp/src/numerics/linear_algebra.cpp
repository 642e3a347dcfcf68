#include "numerics/linear_algebra.hpp"

#define EIGEN_DONT_PARALLELIZE
#include <Eigen/Cholesky>
#include <Eigen/Eigenvalues>
#include <cmath>

#include "levyfbsde/errors.hpp"

namespace levyfbsde::detail {

void solve_normal_equations(std::vector<double>& system, std::size_t size) {
  const auto n = static_cast<Eigen::Index>(size);
  Eigen::Map<Eigen::MatrixXd> columns(system.data(), n, static_cast<Eigen::Index>(system.size() / size));
  const Eigen::VectorXd scale =
      columns.diagonal().unaryExpr([](double v) { return v > 0 ? 1 / std::sqrt(v) : 0; });
  const Eigen::MatrixXd gram = scale.asDiagonal() * columns.leftCols(n) * scale.asDiagonal();
  // The least ridge that is clear of the sums' rounding.
  for (const double ridge : {1e-11, 1e-8, 1e-5}) {
    const Eigen::LLT<Eigen::MatrixXd, Eigen::Upper> factors(gram + (ridge * Eigen::MatrixXd::Identity(n, n)));
    if (factors.info() != Eigen::Success) continue;
    for (Eigen::Index j = n; j < columns.cols(); ++j) {
      const Eigen::VectorXd scaled = scale.cwiseProduct(columns.col(j));
      columns.col(j) = scale.cwiseProduct(factors.solve(scaled));
    }
    if (columns.rightCols(columns.cols() - n).allFinite()) return;
    break;
  }
  throw NumericalError("the regression overflowed; use more steps and paths, or a smaller basis");
}

void solve_lyapunov(const std::vector<double>& gram, double ridge, std::vector<double>& right,
                    std::size_t size) {
  const auto n = static_cast<Eigen::Index>(size);
  const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> solver(
      Eigen::MatrixXd(Eigen::MatrixXd::Map(gram.data(), n, n).transpose()));
  const Eigen::MatrixXd& axes = solver.eigenvectors();
  const Eigen::VectorXd& values = solver.eigenvalues();
  Eigen::Map<Eigen::MatrixXd> result(right.data(), n, n);
  Eigen::MatrixXd turned = axes.transpose() * result * axes;
  for (Eigen::Index j = 0; j < n; ++j) turned.col(j).array() /= values.array() + values[j] + (2 * ridge);
  turned = axes * turned * axes.transpose();
  result = (turned + turned.transpose()) / 2;
}

std::vector<double> tridiagonal_eigenvalues(const std::vector<double>& diagonal,
                                            const std::vector<double>& beside) {
  const auto n = static_cast<Eigen::Index>(diagonal.size());
  Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> solver;
  solver.computeFromTridiagonal(Eigen::VectorXd::Map(diagonal.data(), n),
                                Eigen::VectorXd::Map(beside.data(), n - 1), Eigen::EigenvaluesOnly);
  return {solver.eigenvalues().begin(), solver.eigenvalues().end()};
}

std::vector<std::complex<double>> hessenberg_eigenvalues(const double* columns, std::size_t size,
                                                         std::size_t stride) {
  if (size == 1) return {*columns};
  const auto n = static_cast<Eigen::Index>(size);
  const Eigen::EigenSolver<Eigen::MatrixXd> solver(
      Eigen::MatrixXd::Map(columns, static_cast<Eigen::Index>(stride), n).topRows(n), false);
  if (solver.info() != Eigen::Success) return {};
  std::vector<std::complex<double>> values(solver.eigenvalues().begin(), solver.eigenvalues().end());
  std::erase_if(values, [](std::complex<double> value) { return value.imag() < 0; });
  return values;
}

}  // namespace levyfbsde::detail
