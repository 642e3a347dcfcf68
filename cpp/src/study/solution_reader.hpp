// Y, Z and Γ along the paths of a tile.
#pragma once

#include <array>
#include <cstddef>

#include "noise/noise.hpp"
#include "results/surface.hpp"

namespace levyfbsde::detail {

/// A solution as functions of (t, x): fitted, or known.
struct SolutionFunctions {
  /// `known` gives y, z and Γ end to end. With it `given` is any fit of the problem, and serves only at the
  /// horizon, where Y is the terminal condition and a formula is often singular.
  explicit SolutionFunctions(ModelPtr given, FunctionPtr known = nullptr);

  ModelPtr model;
  FunctionPtr exact;
  std::array<Surface, 3> surfaces;  // y, z and Γ
};

/// Evaluates a candidate on up to `width` paths.
class SolutionReader {
 public:
  SolutionReader(const SolutionFunctions& candidate, std::size_t width);

  /// At the time t, or at `times` if they are given. Those lie between t and the model's next grid time.
  /// Without `controls` only Y is set.
  void read(double t, const double* times, const double* const* x, std::size_t n, bool controls);

  /// Whether the model's grid time k is one of the problem's listed exercise times.
  [[nodiscard]] bool exercise_date(std::size_t k) const {
    return candidate_.model->exercise[k] && !problem_.equation.exercise.empty();
  }

  [[nodiscard]] const double* const* y() const { return values_.from(); }
  [[nodiscard]] const double* const* z() const { return values_.from(1); }
  [[nodiscard]] const double* const* gamma() const { return values_.from(1 + problem_.brownians()); }

 private:
  void read_exact(double t, std::size_t n, bool controls);

  const SolutionFunctions& candidate_;
  const Problem& problem_;
  Surface::Worker worker_;
  Rows values_;
};

/// The time of each path's last node on a level's grid.
class LastNodes final : public Listener {
 public:
  LastNodes(const Dynamics& dynamics, const Level& level, const Level& reference, std::size_t width);

  /// All paths have a node at t.
  void reset(double t, std::size_t n);
  void on_jumps(std::size_t /*channel*/, const Jumps& /*jumps*/) override {}
  void on_round(std::size_t channel, const Round& round) override;
  [[nodiscard]] const double* times() const { return times_[0]; }

 private:
  const Dynamics& dynamics_;
  const Level& level_;
  bool thins_;
  Rows times_;
};

}  // namespace levyfbsde::detail
