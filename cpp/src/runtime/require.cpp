#include "runtime/require.hpp"

#include <sstream>

namespace levyfbsde::detail {

std::string print_all(std::initializer_list<Printable> parts) {
  std::ostringstream out;
  for (const Printable& part : parts) part.print(out, part.value);
  return out.str();
}

void refuse_with(std::initializer_list<Printable> parts) { throw std::invalid_argument(print_all(parts)); }

}  // namespace levyfbsde::detail
