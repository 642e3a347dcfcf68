// When, and through which side, one Brownian bridge first leaves a domain whose sides are flat.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "forward/flows/passage.hpp"

namespace levyfbsde::detail {

struct Exit {
  double share = 2;  // of the bridge's length; above 1 if it stays inside
  int side = 0;

  [[nodiscard]] bool found() const { return share <= 1; }
};

/// The exit through one side, for a bridge of length h from the distance a to b and its exponential.
Exit exit_through(int side, double a, double b, double h, double exponential);

/// Where several sides are within reach, the bridge is halved until one is left. Its midpoints are a function
/// of its exponential, so coupled levels meet the same ones.
class Bridge {
 public:
  explicit Bridge(const Passage& passage);

  /// `pieces` are the finest substeps that make up the length. Each is its own length, its exponential and
  /// its ΔW. Sets the `deviation` at the exit.
  Exit first_exit(double length, std::span<const double> pieces);
  /// Sets the `deviation` at a share of the length h, given its part `across` the side.
  void draw_deviation(int side, double share, double h, double exponential, double across);

  std::vector<double> from;  // the distance from each side
  std::vector<double> to;
  std::vector<double> normals;    // as Passage::normals gives them
  std::vector<double> deviation;  // of W from the straight line between its ends

 private:
  struct Reach {
    int side;
    double from;
    double to;
  };

  template <class Value>
  [[nodiscard]] double along(int side, const Value& value) const;
  void keep_rivals(std::size_t first, double h);
  Exit search(std::size_t first, double h, std::uint64_t key, double exponential, int depth);

  const Passage& passage_;
  std::vector<std::size_t> starts_;  // of each side's normal
  std::vector<Reach> near_;          // at the ends of a piece
  std::vector<Reach> stack_;         // the sides within reach of a stretch, of its half, and so on
  std::vector<double> squares_;      // of each normal: 1, or 0 without noise
  std::vector<double> leading_;      // the normal of the nearest side, in full
  std::vector<double> total_;        // ΔW
  std::vector<double> walked_;       // the deviation after a piece
  std::vector<double> draws_;
  std::vector<std::uint64_t> drawn_for_;  // the key of each
  double slack_ = 0;
};

}  // namespace levyfbsde::detail
