// The space of piecewise polynomials on a partition.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <numeric>
#include <span>
#include <utility>
#include <vector>

#include "numerics/linear_algebra.hpp"
#include "regression/monomials.hpp"
#include "regression/space.hpp"

namespace levyfbsde::detail {

/// A polynomial on each cell of a partition. The first feature is cut at its quantiles, each part at those of
/// the second, and so on, so that no cell is empty however the features depend on one another.
class LocalSpace final : public Space {
 public:
  /// Cuts a sample of n points into `parts` along each feature.
  LocalSpace(MonomialsPtr monomials, int parts, const double* const* u, std::size_t n)
      : monomials_(std::move(monomials)), splits_(monomials_->features()) {
    std::vector<int> order(n);
    std::iota(order.begin(), order.end(), 0);
    std::vector<std::span<int>> groups{order};
    for (std::size_t f = 0; f < splits_.size(); ++f) {
      const auto value = [row = u[f]](int p) { return row[p]; };
      std::vector<std::span<int>> finer;
      for (const std::span<int> group : groups) {
        std::ranges::sort(group, {}, value);
        const std::size_t fewest = std::max<std::size_t>(1, group.size() / parts / 2);
        std::vector<double> edges;
        std::size_t begin = 0;
        for (int i = 1; i < parts; ++i) {
          // Equal values stay together.
          const double edge = value(group[group.size() * i / parts]);
          const std::size_t end =
              std::ranges::lower_bound(group, edge - rounding(edge), {}, value) - group.begin();
          if (end < begin + fewest) continue;
          edges.push_back((value(group[end - 1]) + value(group[end])) / 2);
          finer.push_back(group.subspan(begin, end - begin));
          begin = end;
        }
        finer.push_back(group.subspan(begin));
        add_split(f, std::move(edges));
      }
      groups = std::move(finer);
    }
    for (const std::span<int> group : groups) {
      for (std::size_t f = 0; f < splits_.size(); ++f) scales_.push_back(scale_of(u[f], group));
    }
  }

  LocalSpace(MonomialsPtr monomials, Reader& reader)
      : monomials_(std::move(monomials)), splits_(monomials_->features()) {
    std::size_t count = 1;
    for (std::size_t f = 0; f < splits_.size(); ++f) {
      for (std::size_t i = 0; i < count; ++i) add_split(f, reader.reals());
      count = splits_[f].back().first + splits_[f].back().edges.size() + 1;
    }
    while (scales_.size() < count * splits_.size())
      scales_.push_back({.centre = reader.real(), .inverse = reader.real()});
  }

  [[nodiscard]] NormalSums moments(std::size_t responses) const override {
    return {cells(), monomials_->size(), responses};
  }

  void accumulate(const double* const* u, const double* const* responses, bool gram, std::size_t n,
                  NormalSums& moments, Workspace& workspace) const override {
    const std::size_t width = moments.width;
    double* values = workspace.flat(width + moments.responses);
    for (std::size_t p = 0; p < n; ++p) {
      double* sums = moments.sums.data() + (expand(u, p, values) * moments.stride());
      for (std::size_t r = 0; r < moments.responses; ++r) values[width + r] = responses[r][p];
      for (std::size_t i = gram ? 0 : width; i < width + moments.responses; ++i) {
        for (std::size_t j = 0; j < std::min(i + 1, width); ++j)
          sums[(i * width) + j] += values[i] * values[j];
      }
    }
  }

  [[nodiscard]] std::vector<Coefficients> solve(const NormalSums& moments, std::size_t count,
                                                ResponseNoise /*noise*/) const override {
    const std::size_t width = moments.width;
    std::vector<Coefficients> functions(count);
    for (std::size_t cell = 0; cell < cells(); ++cell) {
      std::vector<double> system(moments.row(cell, 0), moments.row(cell, width + count));
      for (std::size_t i = 1; i < width; ++i) system[(i * width) + i] += kSlopePenalty;
      solve_normal_equations(system, width);
      for (std::size_t r = 0; r < count; ++r) {
        const double* weights = system.data() + ((width + r) * width);
        functions[r].insert(functions[r].end(), weights, weights + width);
      }
    }
    return functions;
  }

  void evaluate(const Coefficients& function, const double* const* u, double* value, double* const* gradient,
                std::size_t n, Workspace& workspace) const override {
    const PolynomialView view = monomials_->view(nullptr);
    double* monomials = workspace.flat(view.size);
    for (std::size_t p = 0; p < n; ++p) {
      const std::size_t cell = expand(u, p, monomials);
      const double* weights = function.data() + (cell * view.size);
      value[p] = std::inner_product(weights, weights + view.size, monomials, 0.0);
      const Slope* slope = view.slopes;
      for (std::size_t f = 0; gradient != nullptr && f < view.features; ++f) {
        double sum = 0;
        for (const Slope* end = slope + view.slope_counts[f]; slope != end; ++slope) {
          sum += slope->factor * weights[slope->source] * monomials[slope->target];
        }
        gradient[f][p] = sum * scales_[(cell * view.features) + f].inverse;
      }
    }
  }

  [[nodiscard]] std::size_t length() const override { return cells() * monomials_->size(); }
  void write(Writer& writer) const override {
    writer.number(Kind::local);
    for (const auto& splits : splits_) {
      for (const Split& split : splits) writer.list(split.edges);
    }
    for (const Scale& scale : scales_) {
      writer.number(scale.centre);
      writer.number(scale.inverse);
    }
  }

 private:
  /// The weight, in points, that holds a cell's slopes at zero where its data leave them open.
  static constexpr double kSlopePenalty = 1e-4;

  static double rounding(double value) { return std::max(1e-12 * std::abs(value), 1e-280); }

  static Scale scale_of(const double* u, std::span<const int> members) {
    const auto [least, greatest] = std::ranges::minmax(members, {}, [&](int p) { return u[p]; });
    const double centre = (u[least] + u[greatest]) / 2;
    const double range = u[greatest] - u[least];
    return {.centre = centre, .inverse = range > rounding(centre) ? 2 / range : 0};
  }

  struct Split {
    std::size_t first;  // among the next feature's splits, or the cells
    std::vector<double> edges;
  };

  [[nodiscard]] std::size_t cells() const { return scales_.size() / splits_.size(); }
  void add_split(std::size_t feature, std::vector<double> edges) {
    auto& splits = splits_[feature];
    splits.push_back(
        {splits.empty() ? 0 : splits.back().first + splits.back().edges.size() + 1, std::move(edges)});
  }

  /// Finds the cell of point p, and its monomials there.
  std::size_t expand(const double* const* u, std::size_t p, double* monomials) const {
    std::size_t cell = 0;
    for (std::size_t f = 0; f < splits_.size(); ++f) {
      const auto& [first, edges] = splits_[f][cell];
      // A search without branches, since none of them could be predicted.
      std::size_t below = 0;
      for (std::size_t rest = edges.size() + 1; rest > 1; rest -= rest / 2) {
        below += (rest / 2) * static_cast<std::size_t>(edges[below + (rest / 2) - 1] <= u[f][p]);
      }
      cell = first + below;
    }
    const Scale* scales = scales_.data() + (cell * splits_.size());
    monomials[0] = 1;
    for (std::size_t m = 1; m < monomials_->size(); ++m) {
      const auto [parent, f] = (*monomials_)[m];
      monomials[m] = monomials[parent] * (u[f][p] - scales[f].centre) * scales[f].inverse;
    }
    return cell;
  }

  MonomialsPtr monomials_;
  std::vector<std::vector<Split>> splits_;  // by feature
  std::vector<Scale> scales_;               // by cell, then feature
};

}  // namespace levyfbsde::detail
