// The martingale increments of one step, summed from its noise.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "hedges/hedges.hpp"
#include "noise/noise.hpp"

namespace levyfbsde::detail {

/// Adds up the noise of one step of the regular grid into the martingale increments of a layout.
class Increments final : public Listener {
 public:
  /// `noise` is the level that the noise is drawn for. Without `weights`, the rows of Γ are left out.
  Increments(const Hedges& hedges, const Level& noise, std::size_t width, bool weights);

  void begin(double step, std::size_t n);
  void on_jumps(std::size_t channel, const Jumps& jumps) override;
  void on_round(std::size_t channel, const Round& round) override;
  /// In place of listening: adds a finished step of a finer grid, of the same layout and truncation.
  void absorb(const Increments& finer);
  void finish();

  const double* operator[](std::size_t row) const { return rows_[row]; }
  [[nodiscard]] const double* const* rows() const { return rows_.from(); }
  /// Of a scalar model, in the order of time on each path.
  [[nodiscard]] std::span<const LargeJump> large() const { return large_; }

 private:
  void add_waiting(std::size_t measure);
  void sort_by_size(std::size_t count);

  const Hedges& hedges_;
  const IncrementLayout& layout_;
  const Problem& problem_;
  std::size_t width_;
  std::size_t weights_;  // the rows of Γ
  bool thins_ = false;
  bool open_ = false;  // noise outside a step that was begun is ignored
  double step_ = 0;
  std::size_t n_ = 0;
  std::vector<bool> fresh_;  // for each channel, whether no round has come yet
  Rows rows_;
  // Jumps wait until there are enough of them to evaluate ρ at speed.
  Rows sizes_;
  BasicRows<int> paths_;
  std::vector<std::size_t> waiting_;
  std::vector<LargeJump> large_;
};

}  // namespace levyfbsde::detail
