#pragma once

#include <functional>

#include "runtime/lazy.hpp"
#include "series/pieces.hpp"
#include "series/profile.hpp"
#include "series/side.hpp"

namespace levyfbsde::detail {

/// The inverse series of any side: the term at r is the size whose tail is r.
class InverseSide : public Side {
 public:
  [[nodiscard]] double cut(double n) const override { return profile().invert(n); }
  void draw(Stream& stream, double n, double scale, std::size_t count, double* u,
            double* sizes) const override;

 protected:
  [[nodiscard]] virtual const Profile& profile() const = 0;

 private:
  /// log e against r, or against r / (length - r) for a finite measure, so that both ends are resolved.
  [[nodiscard]] Pieces tabulate() const;

  Lazy<Pieces> pieces_;
};

/// The inverse series of exp(log_tempering(log e)) / e^(1 + index). The tempering is constant to rounding
/// below `flat_below`, and falls like exp(-e) for large e.
SourcePtr inverse_series(double index, std::function<double(double)> log_tempering, double flat_below);

}  // namespace levyfbsde::detail
