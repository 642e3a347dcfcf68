// Chooses the kernels of the instruction set that the CPU has.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace levyfbsde::detail {

enum class Isa : std::uint8_t { baseline, avx2, avx512 };

/// The widest instruction set of this CPU, or the one that LEVYFBSDE_SIMD names.
Isa active_isa();
std::string isa_name(Isa isa);
std::vector<std::string> supported_isas();

/// A family of kernels is a struct of function pointers with the static members `baseline`, `avx2` and
/// `avx512`. Its *.simd.cpp file is compiled once for each and defines `Family::LEVYFBSDE_ISA`.
template <class Family>
const Family& kernels() {
#ifdef LEVYFBSDE_X86
  static const Isa isa = active_isa();
  if (isa == Isa::avx512) return Family::avx512;
  if (isa == Isa::avx2) return Family::avx2;
#endif
  return Family::baseline;
}

}  // namespace levyfbsde::detail
