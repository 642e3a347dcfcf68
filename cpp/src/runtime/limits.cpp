#include "runtime/limits.hpp"

#include <algorithm>
#include <array>
#include <chrono>
#include <cmath>
#include <iomanip>

#include "levyfbsde/errors.hpp"
#include "runtime/platform.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

int core_quota() {
  static const int quota = static_cast<int>(std::ceil(std::min(container_limits().cores, 1e6)));
  return quota;
}

double available_memory() {
  // Reading the system's files takes as long as a small fit, and a run plans several in a row.
  constexpr auto kFresh = std::chrono::milliseconds(50);
  thread_local std::chrono::steady_clock::time_point expiry;
  thread_local double reported = 0;
  if (const auto now = std::chrono::steady_clock::now(); now >= expiry) {
    reported = std::min(free_memory(), container_limits().memory);
    expiry = now + kFresh;
  }
  return std::max(0.0, std::min(reported, free_address_space()));
}

std::string format_bytes(double bytes) {
  constexpr std::array kUnits{"bytes", "KiB", "MiB", "GiB", "TiB", "PiB"};
  std::size_t unit = 0;
  for (; bytes >= 1024 && unit + 1 < kUnits.size(); ++unit) bytes /= 1024;
  return text(std::setprecision(4), bytes, " ", kUnits[unit]);
}

void require_memory(double bytes, const std::string& what, const std::string& remedy) {
  constexpr double kAlwaysFits = 16 << 20;  // reading the limits would slow small calls down
  if (bytes < kAlwaysFits) return;
  if (const double available = available_memory(); !(bytes <= available)) {
    throw MemoryError(text(what, " would take ", format_bytes(bytes), ", but only ", format_bytes(available),
                           " of memory is available; ", remedy));
  }
}

}  // namespace levyfbsde::detail
