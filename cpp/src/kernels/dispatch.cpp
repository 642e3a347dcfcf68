#include "kernels/dispatch.hpp"

#include <array>
#include <cstdlib>

#include "runtime/platform.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

std::string isa_name(Isa isa) { return std::array{"baseline", "avx2", "avx512"}[static_cast<int>(isa)]; }

std::vector<std::string> supported_isas() {
  std::vector<std::string> names{isa_name(Isa::baseline)};
  if (!runs_avx2()) return names;
  names.push_back(isa_name(Isa::avx2));
  if (runs_avx512()) names.push_back(isa_name(Isa::avx512));
  return names;
}

Isa active_isa() {
  static const Isa isa = [] {
    const auto names = supported_isas();
    const char* forced = std::getenv("LEVYFBSDE_SIMD");
    if (forced == nullptr || *forced == '\0') return static_cast<Isa>(names.size() - 1);
    std::string choices;
    for (std::size_t i = 0; i < names.size(); ++i) {
      if (names[i] == forced) return static_cast<Isa>(i);
      choices += (i > 0 ? ", " : "") + names[i];
    }
    throw std::invalid_argument(
        text("LEVYFBSDE_SIMD is '", forced, "', but this CPU runs only ", choices, "; name one or unset it"));
  }();
  return isa;
}

}  // namespace levyfbsde::detail
