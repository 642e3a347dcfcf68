#include "valuation/path_weights.hpp"

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "driver/kernels.hpp"
#include "kernels/row_math.hpp"
#include "runtime/limits.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

/// Weights that are held in rows.
class WeightRows : public PathWeights {
 public:
  WeightRows(std::size_t count, std::size_t width) : weights_(count, width), spare_(1, width) {}

  void end(std::span<const int> paths) override {
    for (std::size_t i = 0; i < weights_.size(); ++i) {
      for (const int p : paths) weights_[i][p] = 0;
    }
  }

  void pack(std::span<const Copy> copies) override {
    n_ = copies.size();
    for (std::size_t i = 0; i < weights_.size(); ++i) {
      for (double* out = spare_[0]; const auto [path, share] : copies) *out++ = share * weights_[i][path];
      std::copy_n(spare_[0], n_, weights_[i]);
    }
  }

  [[nodiscard]] const double* largest() const override {
    if (weights_.size() == 1) return weights_[0];
    double* out = spare_[0];
    fill(out, n_, 0);
    for (std::size_t i = 0; i < weights_.size(); ++i) {
      for (std::size_t p = 0; p < n_; ++p) out[p] = std::max(out[p], std::abs(weights_[i][p]));
    }
    return out;
  }

 protected:
  std::size_t n_ = 0;
  Rows weights_;
  Rows spare_;
};

/// From each component, a path has come to one component with one weight.
class Routes final : public WeightRows {
 public:
  Routes(std::size_t components, std::size_t width) : WeightRows(components, width), width_(width) {}

  void reset(std::size_t n) override {
    n_ = n;
    moved_ = false;
    for (std::size_t i = 0; i < weights_.size(); ++i) fill(weights_[i], n, 1);
  }

  void multiply(const Transfer& later) override {
    if (!later.links.empty()) return follow(later);
    for (std::size_t i = 0; i < weights_.size(); ++i)
      combine(weights_[i], n_, {{1, weights_[i], reached(i, later.diagonal)}});
  }

  void add(const double* const* later, double* const* sums) const override {
    for (std::size_t i = 0; i < weights_.size(); ++i)
      combine(sums[i], n_, {{1, sums[i]}, {1, weights_[i], reached(i, later)}});
  }

  void carry(const BackwardStep::Arrival& step, double* const* residuals, double* const* hedges) override {
    const double* const* factors = step.weights[0].diagonal;
    for (std::size_t i = 0; i < weights_.size(); ++i) {
      double* weight = weights_[i];
      if (!moved_) {
        kernels<DriverKernels>().carry(step.residuals[i], step.hedges[i], factors[i], residuals[i], hedges[i],
                                       weight, n_);
        continue;
      }
      const int* places = places_[i];
      double* residual = residuals[i];
      double* hedge = hedges[i];
      for (std::size_t p = 0, n = n_; p < n; ++p) {
        const int place = places[p];
        const double own = weight[p];
        residual[p] += own * step.residuals[place][p];
        hedge[p] += own * step.hedges[place][p];
        weight[p] = own * factors[place][p];
      }
    }
  }

  void pack(std::span<const Copy> copies) override {
    WeightRows::pack(copies);
    for (std::size_t i = 0; moved_ && i < weights_.size(); ++i) {
      for (int* out = targets_[i]; const Copy& copy : copies) *out++ = places_[i][copy.path];
    }
    std::swap(places_, targets_);
  }

 private:
  /// On each path, the entry of the component to which it has come from component i.
  const double* reached(std::size_t i, const double* const* rows) const {
    if (!moved_) return rows[i];
    double* out = spare_[0];
    const int* place = places_[i];
    for (std::size_t p = 0; p < n_; ++p) out[p] = rows[place[p]][p];
    return out;
  }

  void follow(const Transfer& later) {
    const std::size_t count = weights_.size();
    const std::size_t n = n_;
    if (slopes_.size() == 0) {
      slopes_ = Rows(count, width_);
      places_ = BasicRows<int>(count, width_);
      targets_ = BasicRows<int>(count, width_);
    }
    for (std::size_t i = 0; i < count; ++i) {
      if (!moved_) std::fill_n(places_[i], n, static_cast<int>(i));
      std::fill_n(targets_[i], n, static_cast<int>(i));
      std::copy_n(later.diagonal[i], n, slopes_[i]);
    }
    moved_ = true;
    for (const auto [result, argument, slope] : later.links) {
      combine(slopes_[result], n, {{1, slopes_[result]}, {1, slope}});
      int* target = targets_[result];
      for (std::size_t p = 0; p < n; ++p) target[p] = slope[p] != 0 ? static_cast<int>(argument) : target[p];
    }
    for (std::size_t i = 0; i < count; ++i) {
      double* weight = weights_[i];
      int* place = places_[i];
      for (std::size_t p = 0; p < n; ++p) {
        weight[p] *= slopes_[place[p]][p];
        place[p] = targets_[place[p]][p];
      }
    }
  }

  std::size_t width_;
  bool moved_ = false;  // if not, each path is in the component that it started from
  BasicRows<int> places_;
  Rows slopes_;  // of an action in each component
  BasicRows<int> targets_;
};

class WeightMatrix final : public WeightRows {
 public:
  WeightMatrix(std::size_t components, std::size_t width)
      : WeightRows(components * components, width), columns_(components), product_(components, width) {}

  void reset(std::size_t n) override {
    n_ = n;
    for (std::size_t i = 0; i < weights_.size(); ++i)
      fill(weights_[i], n, i % (columns_.size() + 1) == 0 ? 1 : 0);
  }

  void multiply(const Transfer& later) override {
    const std::size_t count = columns_.size();
    for (std::vector<Link>& column : columns_) column.clear();
    for (const Link& link : later.links) columns_[link.argument].push_back(link);
    for (std::size_t i = 0; i < count; ++i) {
      double* const* row = weights_.from(i * count);
      for (std::size_t j = 0; j < count; ++j) {
        terms_.assign(1, {1, row[j], later.diagonal != nullptr ? later.diagonal[j] : nullptr});
        for (const Link& link : columns_[j]) terms_.push_back({1, row[link.result], link.slope});
        combine(product_[j], n_, terms_);
      }
      for (std::size_t j = 0; j < count; ++j) std::copy_n(product_[j], n_, row[j]);
    }
  }

  void add(const double* const* later, double* const* sums) const override {
    const std::size_t count = columns_.size();
    for (std::size_t i = 0; i < count; ++i) {
      terms_.assign(1, {1, sums[i]});
      for (std::size_t j = 0; j < count; ++j) terms_.push_back({1, weights_[(i * count) + j], later[j]});
      combine(sums[i], n_, terms_);
    }
  }

 private:
  std::vector<std::vector<Link>> columns_;
  Rows product_;
  mutable std::vector<Term> terms_;
};

}  // namespace

void PathWeights::carry(const BackwardStep::Arrival& step, double* const* residuals, double* const* hedges) {
  add(step.residuals, residuals);
  add(step.hedges, hedges);
  for (const Transfer& transfer : step.weights) multiply(transfer);
}

std::unique_ptr<PathWeights> make_path_weights(const Problem& problem, std::size_t width) {
  const std::size_t count = problem.components();
  if (!problem.coupled && problem.obstacles->selects) return std::make_unique<Routes>(count, width);
  require_memory(static_cast<double>(sizeof(double) * count * count * width),
                 text("the weights among ", count, " coupled components"), "use fewer components");
  return std::make_unique<WeightMatrix>(count, width);
}

}  // namespace levyfbsde::detail
