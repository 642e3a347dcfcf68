// Checks of arguments, and the text of their errors.
#pragma once

#include <initializer_list>
#include <ostream>
#include <stdexcept>
#include <string>

namespace levyfbsde::detail {

/// Anything that a stream can print. Hiding its type keeps the stream's code out of every caller.
struct Printable {
  template <class T>
  explicit Printable(const T& value)
      : value(&value),
        print([](std::ostream& out, const void* held) { out << *static_cast<const T*>(held); }) {}
  explicit Printable(const char* value)
      : value(value),
        print([](std::ostream& out, const void* held) { out << static_cast<const char*>(held); }) {}

  const void* value;
  void (*print)(std::ostream&, const void*);
};

std::string print_all(std::initializer_list<Printable> parts);
[[noreturn]] void refuse_with(std::initializer_list<Printable> parts);

template <class... Parts>
std::string text(const Parts&... parts) {
  return print_all({Printable(parts)...});
}

/// Throws std::invalid_argument, with the parts as its message, unless `ok`.
template <class... Parts>
void require(bool ok, const Parts&... parts) {
  if (!ok) refuse_with({Printable(parts)...});
}

}  // namespace levyfbsde::detail
