// Runs every test, or those whose names hold the first argument.
#include "harness.hpp"

#include <cmath>
#include <cstdio>
#include <utility>
#include <vector>

#include "runtime/require.hpp"

namespace levyfbsde::tests {
namespace {

auto& registry() {
  static std::vector<std::pair<const char*, void (*)()>> tests;
  return tests;
}

bool passes(const char* name, void (*body)()) {
  try {
    body();
    return true;
  } catch (const Failure& failure) {
    std::printf("FAILED %s: %s\n", name, failure.message.c_str());
  } catch (const std::exception& error) {
    std::printf("FAILED %s: it threw \"%s\"\n", name, error.what());
  }
  return false;
}

}  // namespace

bool enrol(const char* name, void (*body)()) {
  registry().emplace_back(name, body);
  return true;
}

void check(bool ok, const char* condition, const char* file, int line) {
  if (!ok) throw Failure{detail::text(file, ":", line, ": ", condition)};
}

void check_near(double actual, double expected, double tolerance, const char* file, int line) {
  if (std::abs(actual - expected) <= tolerance) return;
  throw Failure{detail::text(file, ":", line, ": ", actual, " misses ", expected, " by ", actual - expected)};
}

}  // namespace levyfbsde::tests

int main(int count, char** arguments) {
  int passed = 0;
  int failed = 0;
  for (const auto& [name, body] : levyfbsde::tests::registry()) {
    if (count > 1 && std::string_view(name).find(arguments[1]) == std::string_view::npos) continue;
    ++(levyfbsde::tests::passes(name, body) ? passed : failed);
  }
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed == 0 && passed > 0 ? 0 : 1;
}
