// Flat lists of numbers, as which fitted functions are saved and sent to other processes.
#pragma once

#include <cmath>
#include <cstddef>
#include <span>
#include <vector>

#include "runtime/require.hpp"

namespace levyfbsde::detail {

class Writer {
 public:
  template <class T>
  void number(T value) {
    record.push_back(static_cast<double>(value));
  }
  /// The length, then the values.
  template <class T>
  void list(const std::vector<T>& values) {
    number(values.size());
    record.insert(record.end(), values.begin(), values.end());
  }

  std::vector<double> record;
};

/// Reads what a Writer wrote. A record may come from a damaged file, so nothing in it is trusted.
class Reader {
 public:
  explicit Reader(std::span<const double> record) : rest_(record) {}

  static void expect(bool ok) { require(ok, "the fitted functions are damaged"); }

  double any() {
    expect(!rest_.empty());
    const double value = rest_.front();
    rest_ = rest_.subspan(1);
    return value;
  }
  double real() {
    const double value = any();
    expect(std::isfinite(value));
    return value;
  }
  /// A whole number from 0 to `most`.
  int whole(std::size_t most) {
    const double value = any();
    expect(value >= 0 && value <= static_cast<double>(most) && value < 0x1p31 && value == std::floor(value));
    return static_cast<int>(value);
  }
  std::size_t length() { return whole(rest_.size()); }
  std::vector<double> reals() {
    std::vector<double> values(length());
    for (double& value : values) value = real();
    return values;
  }
  std::vector<int> wholes(std::size_t most) {
    std::vector<int> values(length());
    for (int& value : values) value = whole(most);
    return values;
  }
  [[nodiscard]] bool done() const { return rest_.empty(); }

 private:
  std::span<const double> rest_;
};

}  // namespace levyfbsde::detail
