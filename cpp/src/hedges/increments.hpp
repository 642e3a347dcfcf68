// The martingale increments of one step, summed from its noise.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "forward/steps/ensemble.hpp"
#include "hedges/hedges.hpp"

namespace levyfbsde::detail {

struct MarkedJump {
  int path;
  double term;
  double mark;
};

/// Adds up the noise of one step of the regular grid into the martingale increments of a layout.
class Increments final : public Listener {
 public:
  /// Of one of the ensemble's levels. `finest` has those of the first, unless this is it. Without `weights`,
  /// the rows of Γ are left out. `squares` asks for those of StepIncrements.
  Increments(const Hedges& hedges, Ensemble& ensemble, std::size_t level, Increments* finest,
             std::size_t width, bool weights, bool squares);

  void begin(double step, std::size_t n);
  void on_jumps(std::size_t channel, const Jumps& jumps) override;
  void on_round(std::size_t channel, const Round& round) override;
  /// The finest level finishes first.
  void finish();

  double* operator[](std::size_t row) const { return rows_[row]; }
  [[nodiscard]] double* const* rows() const { return rows_.from(); }
  [[nodiscard]] StepIncrements view() const {
    return {rows_.from(), large_, exposure(0), squares_.from(), squares_.from(squares_.size() / 2)};
  }
  /// ∫ λ dt, or null without an intensity.
  [[nodiscard]] const double* exposure(std::size_t measure) const {
    return exposures_.size() > 0 ? exposures_[measure] : nullptr;
  }
  /// The weights of a problem with vector sizes are not summed here. These are the noise that they need.
  [[nodiscard]] std::span<const MarkedJump> jumps(std::size_t measure) const { return listed_[measure]; }
  [[nodiscard]] const double* stand_in(std::size_t measure, int column) const {
    return stand_ins_[measure][column];
  }

 private:
  /// Under an intensity, it hears of the jumps that the level takes.
  struct Follower final : Listener {
    void on_jumps(std::size_t channel, const Jumps& jumps) override { owner->take(channel, jumps, false); }
    void on_round(std::size_t /*channel*/, const Round& /*round*/) override {}

    Increments* owner = nullptr;
  };

  /// For each row that counts a measure's jumps, calls back with the row and its mean for a unit of time.
  template <class Visit>
  void for_means(std::size_t measure, const Visit& visit) const;
  void absorb(const Increments& finer);
  void take(std::size_t channel, const Jumps& jumps, bool thins);
  void add_stand_ins(int measure, const double* const*& increment, const Round& round);
  void add_waiting(std::size_t measure);
  void add_vectors(std::size_t measure, std::size_t count);
  void sort_by_size(std::size_t count);
  void order_large_jumps();

  const Hedges& hedges_;
  const IncrementLayout& layout_;
  const Problem& problem_;
  const Stepper* stepper_;
  std::vector<Increments*> coarser_;  // of the same truncation, which are sums of these
  Follower follower_;
  std::size_t width_;
  std::size_t weights_;  // the rows of Γ
  /// For a scalar hedge's commutators: whether the jumps come before or after the step's whole flow, or each
  /// ends a substep.
  bool by_halves_ = false;
  bool by_substeps_ = false;
  bool thins_ = false;
  bool open_ = false;  // noise outside a step that was begun is ignored
  double step_ = 0;
  std::size_t n_ = 0;
  std::vector<bool> fresh_;  // for each channel, whether no round has come yet
  Rows rows_;
  Rows exposures_;  // under an intensity, ∫ λ dt for each measure
  Rows squares_;    // for each measure, and then the stand-ins
  // Jumps wait until there are enough of them to evaluate ρ at speed.
  Rows sizes_;
  Rows extras_;  // the mark of a vector size, or for a SizeGrid the jump's `before` or its time
  BasicRows<int> paths_;
  Rows spare_;
  std::vector<std::size_t> waiting_;
  std::vector<LargeJump> large_;
  std::vector<double> large_times_;  // by halves
  std::vector<std::vector<MarkedJump>> listed_;
  std::vector<Rows> stand_ins_;
};

}  // namespace levyfbsde::detail
