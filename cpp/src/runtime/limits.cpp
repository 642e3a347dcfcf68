#include "runtime/limits.hpp"

#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <fstream>
#include <iomanip>
#include <optional>
#include <vector>

#include "levyfbsde/errors.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

/// The positive number after `key` in a file, or its first word if there is no key.
std::optional<double> read_number(const std::string& path, const std::string& key = "") {
  std::ifstream in(path);
  for (std::string word; !key.empty() && in >> word && word != key;) {
  }
  double value = 0;
  return in >> value && value > 0 ? std::optional(value) : std::nullopt;
}

/// The process's control groups and all their ancestors, since each one's limit binds.
std::vector<std::string> groups(const std::string& membership) {
  std::vector<std::string> result{""};
  std::ifstream in(membership);
  for (std::string line; std::getline(in, line);) {
    for (std::string path = line.substr(line.rfind(':') + 1); path.size() > 1 && path[0] == '/';
         path.resize(path.rfind('/'))) {
      result.push_back(path);
    }
  }
  return result;
}

}  // namespace

ContainerLimits container_limits(const std::string& root, const std::string& membership) {
  ContainerLimits limits;
  const auto bound_memory = [&](const std::string& folder, const char* limit, const char* held) {
    if (const auto bytes = read_number(folder + limit)) {
      limits.memory =
          std::min(limits.memory, *bytes - read_number(folder + "/memory.stat", held).value_or(0));
    }
  };
  for (const std::string& group : groups(membership)) {
    bound_memory(root + group, "/memory.max", "anon");                                  // version 2
    bound_memory(text(root, "/memory", group), "/memory.limit_in_bytes", "total_rss");  // version 1
    double quota = 0;
    double period = 0;
    if (!(std::ifstream(root + group + "/cpu.max") >> quota >> period)) {
      quota = read_number(text(root, "/cpu", group, "/cpu.cfs_quota_us")).value_or(0);
      period = read_number(text(root, "/cpu", group, "/cpu.cfs_period_us")).value_or(0);
    }
    if (quota > 0 && period > 0) limits.cores = std::min(limits.cores, quota / period);
  }
  return limits;
}

int core_quota() {
  static const int quota = static_cast<int>(std::ceil(std::min(container_limits().cores, 1e6)));
  return quota;
}

double available_memory() {
  const auto page = static_cast<double>(sysconf(_SC_PAGESIZE));
  const auto free_kib = read_number("/proc/meminfo", "MemAvailable:");
  double bytes = free_kib ? 1024 * *free_kib : page * static_cast<double>(sysconf(_SC_PHYS_PAGES));
  if (rlimit limit{}; getrlimit(RLIMIT_AS, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY) {
    const double mapped = page * read_number("/proc/self/statm").value_or(0);
    bytes = std::min(bytes, static_cast<double>(limit.rlim_cur) - mapped);
  }
  return std::max(0.0, std::min(bytes, container_limits().memory));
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
