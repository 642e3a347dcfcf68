// How many cores and how much memory the process may use.
#pragma once

#include <string>

namespace levyfbsde::detail {

/// The cores that the container's CPU quota is worth, rounded up; a large number if there is no quota.
int core_quota();

/// Bytes that this process can still get: the least that the machine, its container and its limits allow.
double available_memory();

/// "1.5 GiB"
std::string format_bytes(double bytes);

/// Throws MemoryError, with the size, unless `bytes` fit. Sizes are doubles, so that no product overflows.
void require_memory(double bytes, const std::string& what, const std::string& remedy);

}  // namespace levyfbsde::detail
