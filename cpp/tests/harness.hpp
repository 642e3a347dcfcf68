// TEST(name) { ... } defines a test, and the first CHECK that fails ends it.
#pragma once

#include <stdexcept>
#include <string>
#include <string_view>

namespace levyfbsde::tests {

/// Not a std::exception, so that the code under test cannot catch it by accident.
struct Failure {
  std::string message;
};

bool enrol(const char* name, void (*body)());
void check(bool ok, const char* condition, const char* file, int line);
void check_near(double actual, double expected, double tolerance, const char* file, int line);

/// Whether `action` throws an Error whose message holds `words`.
template <class Error, class Action>
bool throws(const Action& action, std::string_view words) {
  try {
    action();
  } catch (const Error& error) {
    return std::string_view(error.what()).find(words) != std::string_view::npos;
  }
  return false;
}

}  // namespace levyfbsde::tests

#define TEST(name)                                                                             \
  static void name();                                                                          \
  [[maybe_unused]] static const bool name##_enrolled = ::levyfbsde::tests::enrol(#name, name); \
  static void name()

#define CHECK(...) ::levyfbsde::tests::check(static_cast<bool>(__VA_ARGS__), #__VA_ARGS__, __FILE__, __LINE__)
#define CHECK_NEAR(...) ::levyfbsde::tests::check_near(__VA_ARGS__, __FILE__, __LINE__)
#define CHECK_THROWS(Error, words, ...) \
  CHECK(::levyfbsde::tests::throws<Error>([&] { static_cast<void>(__VA_ARGS__); }, words))
