// Jumps in time order, drawn ahead in batches.
#pragma once

#include <cstddef>
#include <vector>

#include "measures/truncated.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// A queue of jumps from several independent series together, each with the waiting time since the last one.
/// Zero terms are left out, and their waiting times go to the next jump.
class JumpPool {
 public:
  /// Serves up to `most` jumps at a time, of about `expected` in all. No caller waits longer than `patience`.
  JumpPool(std::vector<const Terms*> series, std::size_t most, double expected, double patience,
           bool with_levels);

  void clear() { begin_ = end_ = 0, carried_ = 0, last_ = {}; }
  /// Makes sure that at least `count` jumps are queued.
  void reserve(Stream& stream, std::size_t count) {
    if (size() < count) refill(stream, count);
  }
  void pop(std::size_t count) { begin_ += count; }

  [[nodiscard]] std::size_t size() const { return end_ - begin_; }
  [[nodiscard]] const double* gaps() const { return queue_[kGap] + begin_; }
  [[nodiscard]] const double* sizes() const { return queue_[kSize] + begin_; }
  [[nodiscard]] const double* levels() const { return queue_[kLevel] + begin_; }
  [[nodiscard]] const int* sources() const { return sources_.data() + begin_; }

 private:
  static constexpr std::size_t kGap = 0;
  static constexpr std::size_t kSize = 1;
  static constexpr std::size_t kLevel = 2;

  struct Jump {
    double size = 0;
    double level = 0;
    int source = 0;
  };

  void refill(Stream& stream, std::size_t count);
  void draw_mixture(Stream& stream);
  void drop_zeros();

  std::vector<const Terms*> series_;
  std::vector<double> cumulative_rates_;
  std::size_t batch_;
  double patience_;
  bool with_levels_;
  Rows queue_;
  Rows scratch_;
  std::vector<int> sources_;
  std::vector<std::size_t> starts_;
  std::size_t begin_ = 0;
  std::size_t end_ = 0;
  double carried_ = 0;
  Jump last_;
};

}  // namespace levyfbsde::detail
