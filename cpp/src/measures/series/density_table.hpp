// A one-sided Lévy density as a table, with its tail and the inverse of that.
#pragma once

#include <array>
#include <functional>
#include <optional>
#include <vector>

namespace levyfbsde::detail {

/// The density g(t) = e ν(e) of a measure in t = log e, as Chebyshev series good to about 1e-13, and its tail
/// ν(e, ∞).
class DensityTable {
 public:
  using Density = std::function<std::vector<double>(const std::vector<double>& t)>;

  /// Beyond the table g is proportional to exp(-power t), or zero if there is no power.
  struct Ends {
    std::optional<double> below;
    std::optional<double> above;
  };

  DensityTable(const Density& g, const std::vector<double>& edges, Ends ends);

  /// log g(t) + power t
  [[nodiscard]] double log_density(double t, double power) const;
  /// The t whose tail is r.
  [[nodiscard]] double invert(double r) const;
  [[nodiscard]] double mass() const;
  [[nodiscard]] const Ends& ends() const { return ends_; }
  /// Where the series meet.
  [[nodiscard]] const std::vector<double>& edges() const { return edges_; }

  static constexpr int kDegree = 16;
  using Series = std::array<double, kDegree + 2>;

 private:
  struct Span {
    Series density;
    Series tail;  // the integral up to the span's upper edge
  };

  Ends ends_;
  std::vector<double> edges_;
  std::vector<Span> spans_;
  std::vector<double> tails_;  // at the edges
  double first_ = 0;           // g at the first and the last edge
  double last_ = 0;
};

}  // namespace levyfbsde::detail
