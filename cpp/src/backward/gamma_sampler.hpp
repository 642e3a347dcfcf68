// What the fixed rule over ν misses of Γ, sampled on fresh paths.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "backward/slice_reader.hpp"
#include "hedges/increments.hpp"
#include "model/sampled_rule.hpp"

namespace levyfbsde::detail {

/// At the start of a step, finds Γ of the fitted function from random sizes, which has no bias.
///
/// With scalar sizes an interpolation leaves so little noise that a few paths of each strip stand for all.
/// With vector sizes every path draws. Its draws belong to the half steps of the finest grid, so that coupled
/// levels share their noise. They also compensate the weight ΔM, which sums the integrand's slope over the
/// path's own jumps, and so corrects the fit's error in Γ.
class GammaSampler {
 public:
  /// The half steps of the finest grid that a grid time stands for.
  struct Share {
    std::size_t first;
    std::size_t last;
  };

  GammaSampler(const Hedges& hedges, const Tiling& tiling);

  /// Names the random numbers of the next paths.
  void start(StreamKey key, Tile tile);
  void sample(const SliceValues& values, Share share);
  /// After the step, sets the rows of ΔM, from `first_row` on, if there are vector sizes.
  void weigh(const Increments& increments, std::size_t first_row);

  /// Those that were sampled.
  [[nodiscard]] std::span<const int> paths() const { return paths_; }
  /// For each of them, the sampled Γ less that of the rule, times the paths that it stands for.
  [[nodiscard]] const double* errors(std::size_t measure) const { return sums_[(kSums * measure) + kError]; }
  /// With vector sizes, the sample of λ ∫ k' D ν, where D is the change of the fitted function.
  [[nodiscard]] const double* linear_part(std::size_t measure) const {
    return sums_[(kSums * measure) + kLinear];
  }

 private:
  enum Sum : std::uint8_t { kError, kLinear, kCompensator, kSums };
  enum Own : std::uint8_t { kFitted, kChange, kBounded, kIntegrand, kSlope, kIntensity, kOwnRows };

  [[nodiscard]] Stream stream(std::size_t strip, std::size_t measure, std::size_t round) const;
  void stand_at(const double* const* x, std::span<const int> paths);
  void land();
  void find_integrand(std::size_t measure, const double* weights);
  void make_sizes(std::size_t measure, const double* terms, const double* marks);
  const double* intensity(std::size_t measure);
  void choose_paths();
  void sample_few(const SliceValues& values);
  void add_node(std::size_t measure, const double* weights);
  void move_only(std::size_t measure);
  void sample_stand_ins(std::size_t measure);
  void sample_all(const SliceValues& values, Share share);

  const Model& model_;
  const Problem& problem_;
  const SampledRules& rules_;
  std::size_t strip_;
  std::size_t few_;    // paths of a strip, or 0 for all
  std::size_t slots_;  // points for each of those: the nodes, and then the draws
  std::size_t width_;
  Evaluator evaluator_;
  std::vector<JumpRule> moves_;  // each has one node, whose sizes are rows
  std::vector<Rows> sizes_;
  std::vector<Rows> stand_in_slopes_;
  Rows states_;
  Rows start_;
  Rows own_;
  Rows sums_;
  Rows draws_;                     // terms and weights: by measure for a few paths, or else with marks
  std::vector<std::size_t> used_;  // of each strip's draws
  std::vector<int> paths_;
  std::vector<int> points_;
  std::vector<double> factors_;
  std::vector<std::size_t> places_;  // of each path's draws
  std::vector<const double*> arguments_;
  std::uint64_t seed_ = 0;
  std::size_t first_strip_ = 0;
  std::size_t k_ = 0;
  std::size_t n_ = 0;      // paths
  std::size_t count_ = 0;  // points at which the evaluator stands
};

}  // namespace levyfbsde::detail
