#include "measures/truncated.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "kernels/row_math.hpp"
#include "measures/mixture.hpp"
#include "measures/variates/terms.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {
namespace {

static_assert(Truncated::kMostTerms <= kTermChunk);
constexpr std::size_t kRoom = Truncated::kMostTerms + 32;
constexpr std::size_t whole_vectors(std::size_t count) { return (count + 15) / 16 * 16; }

class Cut final : public Truncated {
 public:
  Cut(std::shared_ptr<const Mixture> mixture, double n, bool with_zeros)
      : mixture_(std::move(mixture)), n_(n) {
    require_truncation("truncation", n);
    compensator_ = mixture_->signed_moment(1, Part::kept, n);
    const auto& components = mixture_->components();
    for (std::size_t i = 0; i < components.size(); ++i) {
      const double cut = mixture_->allocation().cut(i, n);
      if (cut == 0) continue;
      rate_ += cut * components[i].intensity;
      active_.push_back(
          {.index = i, .cut = cut, .zeros = with_zeros ? components[i].source->traits().zeros : 0});
      bounds_.push_back(rate_);
    }
    for (double& bound : bounds_) bound /= rate_;
  }

  [[nodiscard]] double rate() const override { return rate_; }
  [[nodiscard]] double compensator() const override { return compensator_; }

  void draw(Stream& stream, std::size_t count, double* sizes, double* levels) const override {
    if (active_.empty()) {
      std::fill_n(sizes, count, 0.0);
      if (levels != nullptr) std::fill_n(levels, count, 0.0);
    } else if (active_.size() == 1) {
      draw_from(active_[0], stream, count, sizes, levels);
    } else if (active_.size() == 2) {
      draw_pair(stream, count, sizes, levels);
    } else {
      draw_many(stream, count, sizes, levels);
    }
  }

  [[nodiscard]] std::vector<TermMap> maps() const override {
    constexpr std::size_t kMostNumbers = 8;
    constexpr std::size_t kCount = 16;
    alignas(64) std::array<double, kRoom> halves;
    alignas(64) std::array<double, kRoom> sizes;
    halves.fill(0.5);
    const std::vector<const double*> rows(kMostNumbers, halves.data());
    std::vector<TermMap> found;
    for (const Active& active : active_) {
      Stream trial(0, Purpose::sampling, 0);
      trial.supply(rows);
      draw_from(active, trial, kCount, sizes.data(), nullptr);
      found.push_back({active.cut * of(active).intensity, !of(active).source->traits().whole,
                       kMostNumbers - trial.supply({}),
                       [this, &active](Stream& stream, std::size_t count, double* terms, double* levels) {
                         draw_from(active, stream, count, terms, levels);
                       }});
    }
    return found;
  }

  [[nodiscard]] Quadrature quadrature(Part part, const Function* rho) const override {
    Quadrature all;
    const auto& components = mixture_->components();
    for (std::size_t i = 0; i < components.size(); ++i) {
      const auto& [source, scale, intensity] = components[i];
      const Quadrature own = source->quadrature(part, mixture_->allocation().cut(i, n_), scale, rho);
      all.sizes.insert(all.sizes.end(), own.sizes.begin(), own.sizes.end());
      for (const double weight : own.weights) all.weights.push_back(intensity * weight);
    }
    for (const Active& active : active_) {
      if (part == Part::discarded || active.zeros == 0) continue;
      all.sizes.push_back(kZeroSize);
      all.weights.push_back(of(active).intensity * active.zeros * kZeroSize * kZeroSize);
    }
    return all;
  }

 private:
  struct Active {
    std::size_t index;
    double cut;
    double zeros;
  };

  void draw_from(const Active& active, Stream& stream, std::size_t count, double* sizes,
                 double* levels) const {
    alignas(64) std::array<double, kRoom> u;
    of(active).source->draw(stream, active.cut, of(active).scale, whole_vectors(count), u.data(), sizes);
    if (active.zeros > 0) std::replace(sizes, sizes + count, 0.0, kZeroSize);
    find_levels(active, count, u.data(), levels);
  }

  void invert(const Active& active, std::size_t count, double* u, double* sizes, double* levels) const {
    std::fill(u + count, u + whole_vectors(count), 0.5);
    of(active).source->invert(active.cut, of(active).scale, whole_vectors(count), u, sizes);
    find_levels(active, count, u, levels);
  }

  [[nodiscard]] const Component& of(const Active& active) const {
    return mixture_->components()[active.index];
  }

  void find_levels(const Active& active, std::size_t count, const double* u, double* levels) const {
    if (levels == nullptr) return;
    const Allocation& allocation = mixture_->allocation();
    const double terms = active.cut * of(active).intensity;
    for (std::size_t i = 0; i < count; ++i)
      levels[i] = std::min(allocation.level(active.index, terms * u[i]), n_);
  }

  // Each term picks its component. Every component then draws its terms as one block, at full vector width,
  // and they are dealt to the places that picked it.

  void draw_pair(Stream& stream, std::size_t count, double* sizes, double* levels) const {
    const TermKernels& kernel = kernels<TermKernels>();
    alignas(64) std::array<double, kRoom> picks;
    alignas(64) std::array<double, kRoom> blocks;
    alignas(64) std::array<double, kRoom> block_levels;
    stream.uniform(picks.data(), count);
    const double bound = bounds_[0];
    const std::size_t first = kernel.count_below(picks.data(), bound, count);
    const std::size_t second = whole_vectors(first);
    const bool asked = levels != nullptr;
    const std::array kept{asked ? block_levels.data() : nullptr, asked ? &block_levels[second] : nullptr};
    if (of(active_[0]).source->invertible() && of(active_[1]).source->invertible()) {
      // The pick gives the term too. The two series meet in their smallest terms, so that a path moves
      // smoothly with the measure's parameters, which move the bound.
      alignas(64) std::array<std::array<double, kRoom>, 2> u;
      const std::array stretch{1 / bound, 1 / (1 - bound)};
      for (std::size_t i = 0, below = 0; i < count; ++i) {
        u[0][below] = picks[i] * stretch[0];
        u[1][i - below] = (1 - picks[i]) * stretch[1];
        below += static_cast<std::size_t>(picks[i] < bound);
      }
      invert(active_[0], first, u[0].data(), blocks.data(), kept[0]);
      invert(active_[1], count - first, u[1].data(), &blocks[second], kept[1]);
    } else {
      draw_from(active_[0], stream, first, blocks.data(), kept[0]);
      draw_from(active_[1], stream, count - first, &blocks[second], kept[1]);
    }
    kernel.deal(picks.data(), bounds_[0], blocks.data(), second, sizes, count);
    if (asked) kernel.deal(picks.data(), bounds_[0], block_levels.data(), second, levels, count);
  }

  void draw_many(Stream& stream, std::size_t count, double* sizes, double* levels) const {
    alignas(64) std::array<double, kRoom> picks;
    alignas(64) std::array<double, kRoom> block;
    alignas(64) std::array<double, kRoom> block_levels;
    std::array<std::uint16_t, kRoom> places{};
    stream.uniform(picks.data(), count);
    double below = 0;
    for (std::size_t k = 0; k < active_.size(); ++k) {
      std::size_t own = 0;
      for (std::size_t i = 0; i < count; ++i) {
        places[own] = static_cast<std::uint16_t>(i);
        own += static_cast<std::size_t>(picks[i] < bounds_[k]) - static_cast<std::size_t>(picks[i] < below);
      }
      below = bounds_[k];
      draw_from(active_[k], stream, own, block.data(), levels != nullptr ? block_levels.data() : nullptr);
      for (std::size_t i = 0; i < own; ++i) sizes[places[i]] = block[i];
      for (std::size_t i = 0; levels != nullptr && i < own; ++i) levels[places[i]] = block_levels[i];
    }
  }

  std::shared_ptr<const Mixture> mixture_;
  double n_;
  double compensator_ = 0;
  double rate_ = 0;
  std::vector<Active> active_;
  std::vector<double> bounds_;  // the share of the terms that the active components up to each one have
};

}  // namespace

std::shared_ptr<const Truncated> truncate(const Measure& measure, double n) {
  return std::make_shared<const Cut>(measure.mixture(), n, false);
}

std::shared_ptr<const Truncated> truncate_with_zeros(const Measure& measure, double n) {
  return std::make_shared<const Cut>(measure.mixture(), n, true);
}

bool has_zero_sizes(const Measure& measure) {
  return std::ranges::any_of(measure.mixture()->components(),
                             [](const Component& component) { return component.source->traits().zeros > 0; });
}

double small_jump_index(const Measure& measure, int sign) {
  double index = -1;
  for (const Component& component : measure.mixture()->components()) {
    const Representation::Traits traits = component.source->traits();
    const bool taken =
        vector_sizes(measure) != nullptr || (sign * component.scale > 0 ? traits.rises : traits.falls);
    if (taken && traits.length == kUnbounded) index = std::max(index, traits.index);
  }
  return vector_sizes(measure) != nullptr ? 2 * index : index;  // a normal size is the root of its term
}

bool has_exact_increments(const Measure& measure) {
  const std::vector<Law>& laws = measure.mixture()->laws();
  return vector_sizes(measure) == nullptr && !laws.empty() &&
         std::ranges::all_of(laws, [](const Law& law) { return static_cast<bool>(law.increments); });
}

void draw_increments(const Measure& measure, Stream& stream, double time, double* out, std::size_t n) {
  alignas(64) std::array<double, kMostIncrements + kPad> more;
  for (std::size_t first = 0; first < n; first += kMostIncrements, out += kMostIncrements) {
    const std::size_t count = padded(std::min(kMostIncrements, n - first));
    for (bool begun = false; const Law& law : measure.mixture()->laws()) {
      law.increments(stream, time, begun ? more.data() : out, count);
      if (std::exchange(begun, true)) {
        combine(out, count, {{1, out}, {law.scale, more.data()}});
      } else if (law.scale != 1) {
        combine(out, count, {{law.scale, out}});
      }
    }
  }
}

const VectorSizes* vector_sizes(const Measure& measure) { return measure.mixture()->sizes().get(); }

bool has_gaussian_limit(const Measure& measure) {
  return std::ranges::any_of(measure.mixture()->components(), [](const Component& component) {
    const Representation::Traits traits = component.source->traits();
    return traits.length == kUnbounded && traits.index > 0;
  });
}

int jump_sign(const Measure& measure) {
  bool rises = false;
  bool falls = false;
  for (const Component& component : measure.mixture()->components()) {
    const Representation::Traits traits = component.source->traits();
    rises = rises || (component.scale > 0 ? traits.rises : traits.falls);
    falls = falls || (component.scale > 0 ? traits.falls : traits.rises);
  }
  return falls ? (rises ? 0 : -1) : 1;
}

bool is_subordinator(const Measure& measure) {
  return vector_sizes(measure) == nullptr && jump_sign(measure) == 1 &&
         std::ranges::all_of(measure.mixture()->components(),
                             [](const Component& component) { return component.source->traits().index < 1; });
}

bool is_finite(const Measure& measure) { return measure.mixture()->allocation().length() < kUnbounded; }

bool has_finite_variation(const Measure& measure) { return std::isfinite(measure.discarded(1, 1)); }

bool can_be_compensated(const Measure& measure) {
  return std::isfinite(measure.kept(0, 1));  // which holds the finite measures alone
}

double typical_variance(const Measure& measure, double horizon) {
  const double whole = measure.moment(2);
  return std::isfinite(whole) ? whole : measure.discarded(1 / horizon);
}

}  // namespace levyfbsde::detail
