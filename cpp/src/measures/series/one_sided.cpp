#include "measures/series/one_sided.hpp"

#include <algorithm>
#include <cmath>
#include <iterator>
#include <utility>

namespace levyfbsde::detail {
namespace {

constexpr double kNegligibleShare = 46;  // e^-46 = 1e-20
constexpr double kRuleTolerance = 2e-10;
constexpr double kLeastSize = 1e-150;  // its square is still a normal number

}  // namespace

std::vector<double> doubling_edges(double centre, int above) {
  std::vector<double> edges;
  for (int k = 62; k >= 0; --k) edges.push_back(centre - std::ldexp(1.0, k));
  for (int k = 0; k <= above; ++k) edges.push_back(centre + k);
  return edges;
}

/// The kept or the discarded part of a side.
class OneSided::Piece {
 public:
  /// A cut of infinite size leaves the whole measure in the piece.
  Piece(const OneSided& side, Part part, double cut)
      : side_(side), part_(part), cut_(cut), index_(side.traits().index), edges_(side.edges()) {
    if (!std::isfinite(cut)) return;
    const std::vector<double> near = doubling_edges(cut, 4);
    const auto inside = [&](double t) { return t > edges_.front() && t < edges_.back(); };
    std::vector<double> added;
    std::ranges::copy_if(near, std::back_inserter(added), inside);
    std::vector<double> merged(edges_.size() + added.size());
    std::ranges::merge(edges_, added, merged.begin());
    edges_ = std::move(merged);
  }

  /// The log of the density of e^p ν in t.
  [[nodiscard]] double log_density(double p, double t) const {
    const double share = std::isfinite(cut_) ? side_.log_share(part_, t, cut_) : 0;
    return share == -kUnbounded ? share : share + side_.log_tempering(t) + ((p - index_) * t);
  }

  /// The panels that matter to e^p ν, and the log of its peak.
  struct Bulk {
    std::vector<Panel> panels;
    double peak = -kUnbounded;
  };

  [[nodiscard]] Bulk bulk(double p, double depth) const {
    Bulk bulk{.panels = panels_between(edges_)};
    std::vector<double> heights;
    for (const Panel& panel : bulk.panels) {
      const double height =
          std::max({log_density(p, std::nextafter(panel.lo, panel.hi)), log_density(p, panel.at(0)),
                    log_density(p, std::nextafter(panel.hi, panel.lo))});
      heights.push_back(height + std::log(panel.half()));
      bulk.peak = std::max(bulk.peak, height);
    }
    // A panel that is narrow because of a step has little weight, so its height must not set the bar.
    const double bar = heights.empty() ? 0 : std::min(bulk.peak, std::ranges::max(heights)) - depth;
    std::size_t i = 0;
    std::erase_if(bulk.panels, [&](const Panel&) { return !(heights[i++] > bar); });
    return bulk;
  }

  /// The log of ∫ e^p ν over the panels.
  [[nodiscard]] double log_integral(double p, const Bulk& bulk) const {
    if (bulk.panels.empty()) return -kUnbounded;
    const auto f = [&](std::span<const double> t, std::span<Values> out) {
      for (std::size_t i = 0; i < t.size(); ++i) out[i][0] = std::exp(log_density(p, t[i]) - bulk.peak);
    };
    // An exponent of size L is rounded by about 1e-16 L, and no rule can do better than that.
    const double tolerance = std::min(1e-13 + (1e-15 * std::abs(bulk.peak)), 1e-3);
    return bulk.peak + std::log(total(refine(bulk.panels, f, {.relative = tolerance}))[0]);
  }

  [[nodiscard]] double moment(double p) const { return std::exp(log_integral(p, bulk(p, kNegligibleShare))); }

  [[nodiscard]] Quadrature quadrature(double scale, const Function* rho) const {
    Bulk second = bulk(2, 27);
    if (second.panels.empty() || second.peak < -700) return {};
    // The compensator of rho weighs kept jumps by e, not by e², and so reaches further down.
    const Bulk first = part_ == Part::kept ? bulk(1, 27) : second;
    double top = second.panels.back().hi;
    double bottom = std::min(first.panels.front().lo, second.panels.front().lo);
    Quadrature rule;
    const auto size_at = [&](double t) {
      return std::copysign(std::clamp(std::abs(scale) * std::exp(t), kLeastSize, 1 / kLeastSize), scale);
    };
    // A rho that grows quickly, as exp(e) does, reaches further out.
    const auto still_counts = [&, usual = std::abs(size_at(typical(second)))](double t) {
      const double e = size_at(t);
      return std::log(std::abs(rho_at(rho, {e})[0]) * usual / e / e) + log_density(2, t) > second.peak - 24;
    };
    while (rho != nullptr && top < edges_.back() && still_counts(top))
      top = std::min(top + 0.1, edges_.back());
    const double floor = typical(second) - 16;
    if (part_ == Part::discarded) bottom = std::max(bottom, floor);
    // One that falls slowly, as a root does, reaches further down.
    const bool deep = falls_like_a_root(rho, size_at(bottom)) && still_counts(bottom);
    const double least = deep ? std::min(bottom, std::log(kDeepestSize / std::abs(scale))) : bottom;
    if (part_ == Part::discarded) {
      if (const auto [t, mass] = lump(least); mass > -700) {
        rule.sizes.push_back(size_at(t));
        rule.weights.push_back(scale * scale * std::exp(mass));
      }
    }
    const Rule& gauss = panel_rule();
    const auto add_nodes = [&](const Panel& panel, double negligible) {
      for (std::size_t i = 0; i < gauss.nodes.size(); ++i) {
        const double t = panel.at(gauss.nodes[i]);
        const double weight = gauss.weights[i] * panel.half() * std::exp(log_density(2, t));
        if (weight < (t < second.panels.back().hi ? negligible : 1e-290)) continue;
        rule.sizes.push_back(size_at(t));
        rule.weights.push_back(scale * scale * weight);
      }
    };
    for (const Panel& panel : widening_panels(least, bottom)) add_nodes(panel, 1e-290);
    std::vector<double> edges = edges_;
    for (const double e : breaks_of(rho)) {
      if (e / scale > 0) edges.push_back(std::log(e / scale));
    }
    std::erase_if(edges, [&](double t) { return t <= bottom || t >= top; });
    edges.insert(edges.end(), {bottom, top});
    std::ranges::sort(edges);

    const auto f = [&](std::span<const double> t, std::span<Values> out) {
      std::vector<double> sizes(t.size());
      std::ranges::transform(t, sizes.begin(), size_at);
      const std::vector<double> rhos = rho_at(rho, sizes);
      for (std::size_t i = 0; i < t.size(); ++i) {
        const double weight = std::exp(log_density(2, t[i]) - second.peak);
        const double e = std::abs(sizes[i]);
        const double per_size = part_ == Part::kept ? weight / e : weight;
        // Below 1e-6 a rho such as 1 - exp(-e) is mostly rounding error, which no refinement removes.
        out[i] = {weight, per_size, weight * e, per_size * rhos[i] / (e + 1e-6)};
      }
    };
    const auto fine = refine(panels_between(edges), f, {.relative = kRuleTolerance, .most_panels = 4000});
    for (const Panel& panel : coalesce(fine, f, kRuleTolerance))
      add_nodes(panel, 1e-40 * std::exp(second.peak));
    return rule;
  }

 private:
  /// One node for all the jumps below t = `top`: its t, and the log of its weight. It has their second
  /// moment, and their first if they have one.
  [[nodiscard]] std::pair<double, double> lump(double top) const {
    const auto log_moment = [&](double p) {
      Bulk below{panels_between(doubling_edges(top, 0)), log_density(p, top)};
      std::erase_if(below.panels, [&](const Panel& panel) {
        return panel.lo < edges_.front() || !(log_density(p, panel.hi) > below.peak - kNegligibleShare);
      });
      return log_integral(p, below);
    };
    const double mass = log_moment(2);
    if (!(mass > -700)) return {top, mass};
    return {std::clamp(index_ < 1 ? mass - log_moment(1) : log_moment(3) - mass, top - 8, top), mass};
  }

  /// From `top` down to `least`, and cut at the edges.
  [[nodiscard]] std::vector<Panel> widening_panels(double least, double top) const {
    std::vector<double> edges{least, top};
    std::ranges::copy_if(edges_, std::back_inserter(edges), [&](double t) { return t > least && t < top; });
    for (double depth = 4; top - depth > least; depth *= 2) edges.push_back(top - depth);
    std::ranges::sort(edges);
    return panels_between(edges);
  }

  /// The largest t at which e² ν is still within a factor of 100 of its peak.
  [[nodiscard]] double typical(const Bulk& second) const {
    double t = second.panels.front().hi;
    for (const Panel& panel : second.panels) {
      if (log_density(2, panel.at(0)) > second.peak - 4.6) t = panel.hi;
    }
    return std::max(t, second.panels.back().hi - 16);
  }

  const OneSided& side_;
  Part part_;
  double cut_;
  double index_;
  std::vector<double> edges_;
};

double OneSided::log_share(Part part, double t, double cut) const {
  return (t > cut) == (part == Part::kept) ? 0 : -kUnbounded;
}

double OneSided::full_moment(double p) const { return Piece(*this, Part::kept, -kUnbounded).moment(p); }

double OneSided::moment(double p, Part part, double n) const {
  const Traits own = traits();
  const bool keeps_all = n >= own.length;
  if ((keeps_all || n == 0) && keeps_all != (part == Part::kept)) return 0;
  const bool reaches_zero = keeps_all || part == Part::discarded;
  if (reaches_zero && own.length == kUnbounded && p <= own.index) return kUnbounded;
  if (keeps_all || n == 0) return full_moment(p);
  const double at = cut(n);
  if (!std::isfinite(at)) return (at < 0) == (part == Part::kept) ? full_moment(p) : 0;
  return Piece(*this, part, at).moment(p);
}

Quadrature OneSided::quadrature(Part part, double n, double scale, const Function* rho) const {
  double at = n == 0 ? kUnbounded : -kUnbounded;
  if (n > 0 && n < traits().length) at = cut(n);
  if (!std::isfinite(at) && (at < 0) != (part == Part::kept)) return {};
  return Piece(*this, part, at).quadrature(scale, rho);
}

}  // namespace levyfbsde::detail
