// Shares one truncation level among the series of a sum.
#pragma once

#include <cstddef>
#include <vector>

#include "measures/representation.hpp"

namespace levyfbsde::detail {

/// The series scale H(r / intensity, V).
struct Component {
  RepresentationPtr source;
  double scale = 1;
  double intensity = 1;
};

/// How a sum splits its n terms. Each component goes on until one more term would recover as little variance
/// as in the others, which is the split that discards least. Every share grows with n, so cuts nest.
class Allocation {
 public:
  explicit Allocation(const std::vector<Component>& components);

  /// Where the source of component i is cut, in its own units, when the sum is cut at n.
  [[nodiscard]] double cut(std::size_t i, double n) const;
  /// The least n that keeps the term of component i at r, which is in the units of the sum.
  [[nodiscard]] double level(std::size_t i, double r) const;
  /// The n beyond which nothing is discarded.
  [[nodiscard]] double length() const { return length_; }

 private:
  /// Terms against the depth -log E H², as a broken line that rises from zero.
  struct Line {
    std::vector<double> depths;
    std::vector<double> terms;
    bool ends = false;

    [[nodiscard]] double terms_at(double depth) const;
    [[nodiscard]] double depth_at(double count) const;
  };

  struct Entry {
    Representation::Traits traits;
    double intensity = 1;
    Line line;
  };

  static Line trace(const Component& component);

  std::vector<Entry> entries_;
  Line sum_;  // empty unless at least two components are cut
  double length_ = 0;
};

}  // namespace levyfbsde::detail
