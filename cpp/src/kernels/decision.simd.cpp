#include "kernels/decision.hpp"

#include "kernels/simd.hpp"

namespace levyfbsde::detail {
namespace LEVYFBSDE_ISA {
namespace {

void stop(const double* reward, double floor, bool ties, double* y, double* alive, std::size_t n) {
  for (std::size_t i = 0; i < n; i += kWidth) {
    const Real offered = load(reward + i);
    const Mask stops = (ties ? offered >= load(y + i) : offered > load(y + i)) && (offered > floor);
    store(y + i, xsimd::select(stops, offered, load(y + i)));
    store(alive + i, xsimd::select(stops, Real(0.0), Real(1.0)));
  }
}

}  // namespace
}  // namespace LEVYFBSDE_ISA

const DecisionKernels DecisionKernels::LEVYFBSDE_ISA = {LEVYFBSDE_ISA::stop};

}  // namespace levyfbsde::detail
