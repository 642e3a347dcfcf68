// The exceptions of the library.
#pragma once

#include <stdexcept>

namespace levyfbsde {

// Bad arguments throw std::invalid_argument. These are the other two ways in which a call can fail.

/// A run went non-finite or did not converge.
class NumericalError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// A result would not fit in memory. It is thrown before anything is allocated.
class MemoryError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

}  // namespace levyfbsde
