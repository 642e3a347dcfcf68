// The terms of a series whose uniform numbers lie in some boxes.
#pragma once

#include <array>
#include <cstddef>
#include <vector>

#include "measures/truncated.hpp"

namespace levyfbsde::detail {

/// Of a term's first few uniform numbers. Any others are free.
struct NumberBox {
  static constexpr std::size_t kSides = 3;
  std::array<double, kSides> low{};
  std::array<double, kSides> width{1, 1, 1};

  [[nodiscard]] double volume() const { return width[0] * width[1] * width[2]; }
};

/// The terms of one map within boxes that do not overlap, at `factor` times their own rate.
class Portion final : public Terms {
 public:
  Portion(TermMap map, std::vector<NumberBox> boxes, double factor = 1);

  [[nodiscard]] double rate() const override { return factor_ * map_.rate * volumes_.back(); }
  void draw(Stream& stream, std::size_t count, double* sizes, double* levels) const override;

 private:
  TermMap map_;
  std::vector<NumberBox> boxes_;
  std::vector<double> volumes_;  // summed
  double factor_;
};

/// Boxes that fill the map's cube, and narrow toward its faces, where the tails are. Each comes with the size
/// at its centre.
std::vector<std::pair<NumberBox, double>> partition(const TermMap& map);

}  // namespace levyfbsde::detail
