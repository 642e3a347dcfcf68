// Aligned rows of values, one value for each path of a tile.
#pragma once

#include <cstddef>
#include <memory>
#include <vector>

namespace levyfbsde::detail {

/// Kernels work on whole vectors, so every row has room up to a multiple of this many points.
inline constexpr std::size_t kPad = 8;

constexpr std::size_t ceil_div(std::size_t a, std::size_t b) { return (a + b - 1) / b; }
constexpr std::size_t padded(std::size_t n) { return ceil_div(n, kPad) * kPad; }

struct Release {
  std::size_t bytes = 0;
  void operator()(void* memory) const;
};

/// Zeroed memory on a cache line. Large blocks come straight from the system, on huge pages if it has them.
std::unique_ptr<void, Release> allocate(std::size_t bytes);

/// `count` zeroed rows of `length` values, each with a spare vector at its end.
template <class T>
class BasicRows {
 public:
  BasicRows() = default;
  BasicRows(std::size_t count, std::size_t length) : rows_(count) {
    const std::size_t stride = padded(length) + kPad;
    memory_ = allocate(count * stride * sizeof(T));
    for (std::size_t i = 0; i < count; ++i) rows_[i] = static_cast<T*>(memory_.get()) + (i * stride);
  }

  T* operator[](std::size_t i) const { return rows_[i]; }
  /// The rows from `first` on, as functions and kernels take them.
  [[nodiscard]] T* const* from(std::size_t first = 0) const { return rows_.data() + first; }
  [[nodiscard]] std::size_t size() const { return rows_.size(); }

 private:
  std::unique_ptr<void, Release> memory_;
  std::vector<T*> rows_;
};

using Rows = BasicRows<double>;

}  // namespace levyfbsde::detail
