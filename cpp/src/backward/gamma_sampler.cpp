#include "backward/gamma_sampler.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>

#include "functions/checked.hpp"
#include "functions/graph.hpp"
#include "kernels/row_math.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kDraws = TermSampler::kDraws;
constexpr std::size_t kDrawnAtOnce = 32;  // groups for a strip, of which each step uses a few

/// The paths that one sampled path stands for. That moves only the noise and the cost: the sampling takes
/// about a twentieth of the time where y is smooth, and a third where the fixed rule may be far off.
std::size_t sampling_period(const Problem& problem) {
  constexpr std::array<std::size_t, 2> kTabulated{512, 32};
  constexpr std::array<std::size_t, 2> kEvaluated{128, 16};
  const Graph* terminal = problem.equation.terminal->graph();
  const std::vector<bool> steps = terminal != nullptr ? tested(terminal->nodes()) : std::vector<bool>();
  const bool rough = problem.equation.forward.domain || problem.rough_gamma ||
                     (problem.dimension() > 1 && !problem.equation.integrand.empty()) ||
                     std::ranges::count(steps, true) > 0;
  return (problem.dimension() == 1 ? kTabulated : kEvaluated)[rough ? 1 : 0];
}

std::size_t most_nodes(const SampledRules& rules) {
  return std::ranges::max(transformed(rules, [](const auto& rule) { return rule->weights.size(); }));
}

}  // namespace

GammaSampler::GammaSampler(const Hedges& hedges, const Tiling& tiling)
    : model_(*hedges.model),
      problem_(*model_.problem),
      rules_(sampled_rules(problem_, model_.level)),
      strip_(tiling.strip),
      few_(problem_.has_vector_sizes ? 0
                                     : std::min(ceil_div(strip_, sampling_period(problem_)), kDrawnAtOnce)),
      slots_(most_nodes(rules_) + kDraws),
      width_(few_ > 0 ? tiling.tile / strip_ * few_ * slots_ : tiling.tile),
      evaluator_(model_, width_, hedges.component),
      states_(problem_.dimension(), width_),
      start_(few_ > 0 ? 0 : problem_.dimension(), width_),
      own_(kOwnRows, width_),
      sums_(kSums * rules_.size(), width_),
      draws_(few_ > 0 ? 2 * kDraws * rules_.size() : 3 * kDraws,
             few_ > 0 ? tiling.tile / strip_ * kDrawnAtOnce : width_),
      used_(tiling.tile / strip_) {
  for (const auto& rule : rules_) {
    const std::size_t components = rule->nodes.vectors.size();
    JumpRule& move = moves_.emplace_back(0.0);
    move.vectors.assign(components, {0.0});
    move.rows = sizes_.emplace_back(std::max<std::size_t>(components, 1), width_).from();
    for (std::size_t p = 0; few_ > 0 && p < width_; ++p) {
      const std::size_t from_end = slots_ - (p % slots_);
      move.stays.push_back(from_end > kDraws && from_end <= kDraws + rule->nodes.infinitesimal.size());
    }
    stand_in_slopes_.emplace_back(few_ > 0 ? 0 : rule->columns.size(), width_);
  }
}

void GammaSampler::start(StreamKey key, Tile tile) {
  seed_ = Stream::mix(key.seed);
  first_strip_ = tile.first / strip_;
  std::ranges::fill(used_, kDrawnAtOnce);
}

Stream GammaSampler::stream(std::size_t strip, std::size_t measure, std::size_t round) const {
  return {Stream::mix(seed_ + measure) + round, Purpose::sampling, first_strip_ + strip};
}

void GammaSampler::stand_at(const double* const* x, std::span<const int> paths) {
  count_ = paths.size();
  for (std::size_t i = 0; i < states_.size(); ++i)
    std::ranges::transform(paths, states_[i], [row = x[i]](int p) { return row[p]; });
  evaluator_.visit(k_, states_.from(), count_);
  evaluator_.load_coefficients(false);
  evaluator_.value(model_.plan.function, own_[kFitted]);
}

void GammaSampler::land() { evaluator_.land(model_.plan.function, own_[kFitted], moves_); }

/// Sets the change, and the integrand if there is one. If Y is bounded that is read at no change beyond
/// its range, as in the fixed rule. With vector sizes, where the weights correct a change, it goes on along
/// its tangent from there.
void GammaSampler::find_integrand(std::size_t measure, const double* weights) {
  double* change = own_[kChange];
  double* value = own_[kIntegrand];
  combine(change, count_, {{1, evaluator_.landed(measure)[0]}, {-1, evaluator_.at_rest(measure)}});
  if (problem_.equation.integrand.empty()) return;
  double* bounded = own_[kBounded];
  const double span = few_ > 0 && !problem_.bounded_terminal ? HUGE_VAL : model_.slices[k_].span;
  for (std::size_t p = 0; p < count_; ++p) bounded[p] = std::min(std::max(change[p], -span), span);
  const Function& integrand = *(few_ > 0 ? problem_.integrand(measure) : problem_.integrand_slopes[measure]);
  const Rows& sizes = sizes_[measure];
  arguments_.assign(evaluator_.inputs(), evaluator_.inputs() + 1 + problem_.dimension());
  arguments_.push_back(bounded);
  arguments_.insert(arguments_.end(), sizes.from(), sizes.from(sizes.size()));
  evaluator_.append_feedback(arguments_);
  integrand.evaluate(arguments_.data(), own_.from(kIntegrand), count_);
  double* slope = own_[kSlope];
  for (std::size_t p = first_not_finite(value, count_); p < count_; ++p) {
    if (std::isfinite(value[p])) continue;
    if (weights[p] == 0) {
      value[p] = 0;
      continue;
    }
    report_not_finite(integrand.name(), value[p], evaluator_.inputs()[0][p], states_.from(),
                      problem_.dimension(), p,
                      text(", change = ", bounded[p], ", e = ", describe(sizes.from(), sizes.size(), p)));
  }
  if (few_ > 0) return;
  // A root of the change has no slope at 0.
  for (std::size_t p = first_not_finite(slope, count_); p < count_; ++p)
    slope[p] = std::isfinite(slope[p]) ? slope[p] : 0;
  combine(bounded, count_, {{1, change}, {-1, bounded}});
  combine(value, count_, {{1, value}, {1, slope, bounded}});
}

const double* GammaSampler::intensity(std::size_t measure) {
  if (problem_.equation.forward.intensity) {
    problem_.terms[measure].intensity->evaluate(evaluator_.state().data(), own_.from(kIntensity), count_);
  } else {
    fill(own_[kIntensity], count_, 1);
  }
  return own_[kIntensity];
}

/// A run of paths from a random place in each strip, and a group of draws for each.
void GammaSampler::choose_paths() {
  paths_.clear();
  factors_.clear();
  places_.clear();
  for (std::size_t s = 0; s * strip_ < n_; ++s) {
    const std::size_t width = std::min(strip_, n_ - (s * strip_));
    const std::size_t count = std::min(few_, width);
    if (used_[s] + count > kDrawnAtOnce) {
      for (std::size_t j = 0; j < rules_.size(); ++j) {
        Stream own = stream(s, j, k_);
        rules_[j]->sampler.draw(own, s * kDrawnAtOnce, kDrawnAtOnce, draws_.from(2 * kDraws * j),
                                draws_.from((2 * kDraws * j) + kDraws));
      }
      used_[s] = 0;
    }
    const std::size_t first = Stream::mix(Stream::mix(~seed_ + first_strip_ + s) + k_) % width;
    for (std::size_t i = 0; i < count; ++i) {
      paths_.push_back(static_cast<int>((s * strip_) + ((first + i) % width)));
      factors_.push_back(static_cast<double>(width) / static_cast<double>(count));
      places_.push_back((s * kDrawnAtOnce) + used_[s]++);
    }
  }
}

/// Each path has `slots_` points in a row, so that one pass evaluates all. The nodes of every rule end where
/// the draws begin.
void GammaSampler::sample_few(const SliceValues& values) {
  choose_paths();
  points_.clear();
  for (const int p : paths_) points_.insert(points_.end(), slots_, p);
  stand_at(values.at.x, points_);
  const std::size_t drawn = slots_ - kDraws;
  for (std::size_t j = 0; j < rules_.size(); ++j) {
    const std::vector<double>& nodes = rules_[j]->nodes.sizes;
    const double usual = nodes.empty() ? 0 : nodes[0];  // in the place of a rejected term
    for (std::size_t i = 0; i < paths_.size(); ++i) {
      double* sizes = sizes_[j][0] + (i * slots_);
      std::ranges::copy(nodes, std::fill_n(sizes, drawn - nodes.size(), usual));
      for (std::size_t m = 0; m < kDraws; ++m) {
        const double term = draws_[(2 * kDraws * j) + m][places_[i]];
        sizes[drawn + m] = term != 0 ? term : usual;
      }
    }
  }
  land();
  const bool weighted = problem_.equation.integrand.empty();
  for (std::size_t j = 0; j < rules_.size(); ++j) {
    const SampledRule& rule = *rules_[j];
    double* errors = sums_[(kSums * j) + kError];
    fill(errors, paths_.size(), 0);
    if (rule.weights.empty()) continue;
    const double* rates = intensity(j);
    find_integrand(j, rates);
    if (weighted) evaluate_rho(*problem_.weights[j], sizes_[j][0], own_[kSlope], count_);
    const double* g = own_[weighted ? kChange : kIntegrand];
    for (std::size_t i = 0; i < paths_.size(); ++i) {
      const std::size_t first = (i * slots_) + drawn;
      const double* at_nodes = g + first - rule.weights.size();
      double sum = std::inner_product(rule.weights.begin(), rule.weights.end(), at_nodes, 0.0);
      for (std::size_t m = 0, p = first; m < kDraws; ++m, ++p) {
        sum += draws_[(2 * kDraws * j) + kDraws + m][places_[i]] * (weighted ? own_[kSlope][p] : 1) *
               (g[p] - rule.interpolate(sizes_[j][0][p], at_nodes));
      }
      errors[i] = factors_[i] * ((rates[first] * sum) - values.at.gamma[j][paths_[i]]);
    }
  }
}

void GammaSampler::make_sizes(std::size_t measure, const double* terms, const double* marks) {
  const std::array inputs{terms, marks};
  if (const FunctionPtr& sampler = problem_.terms[measure].sampler) {
    sampler->evaluate(inputs.data(), sizes_[measure].from(), count_);
  } else {
    std::copy_n(terms, count_, sizes_[measure][0]);
  }
}

/// With the sizes that have been set.
void GammaSampler::add_node(std::size_t measure, const double* weights) {
  land();
  find_integrand(measure, weights);
  double* const* sums = sums_.from(kSums * measure);
  combine(sums[kError], n_, {{1, sums[kError]}, {1, weights, own_[kIntegrand]}});
  combine(own_[kSlope], n_, {{1, weights, own_[kSlope]}});
  combine(sums[kLinear], n_, {{1, sums[kLinear]}, {1, own_[kSlope], own_[kChange]}});
}

void GammaSampler::sample_stand_ins(std::size_t measure) {
  const SampledRule& rule = *rules_[measure];
  moves_[measure].infinitesimal = {0};
  for (std::size_t q = 0; q < rule.weights.size(); ++q) {
    for (std::size_t c = 0; c < sizes_[measure].size(); ++c)
      fill(sizes_[measure][c], n_,
           (rule.nodes.vectors.empty() ? rule.nodes.sizes : rule.nodes.vectors[c])[q]);
    fill(draws_[0], n_, rule.weights[q]);
    add_node(measure, draws_[0]);
    // A central difference, of which the nodes come in pairs.
    double* slope = stand_in_slopes_[measure][q / 2];
    if (q % 2 == 0) fill(slope, n_, 0);
    combine(slope, n_, {{1, slope}, {q % 2 == 0 ? kStandInSize : -kStandInSize, own_[kSlope]}});
  }
  moves_[measure].infinitesimal.clear();
}

void GammaSampler::sample_all(const SliceValues& values, Share share) {
  if (paths_.size() != n_) paths_ = iota(static_cast<int>(n_));
  for (std::size_t i = 0; i < start_.size(); ++i) std::copy_n(values.at.x[i], n_, start_[i]);
  stand_at(start_.from(), paths_);
  const double each = 1 / static_cast<double>(share.last - share.first);
  for (std::size_t j = 0; j < rules_.size(); ++j) {
    double* const* sums = sums_.from(kSums * j);
    for (std::size_t row = 0; row < kSums; ++row) fill(sums[row], n_, 0);
    move_only(j);
    sample_stand_ins(j);
    for (std::size_t round = share.first; round < share.last; ++round) {
      for (std::size_t first = 0; first < n_; first += strip_) {
        const std::size_t count = std::min(strip_, n_ - first);
        Stream own = stream(first / strip_, j, round);
        rules_[j]->sampler.draw(own, first, count, draws_.from(), draws_.from(kDraws));
        for (std::size_t m = 0; m < kDraws; ++m) own.uniform(draws_[(2 * kDraws) + m] + first, count);
      }
      for (std::size_t m = 0; m < kDraws; ++m) {
        double* weights = draws_[kDraws + m];
        combine(weights, n_, {{each, weights}});
        make_sizes(j, draws_[m], draws_[(2 * kDraws) + m]);
        add_node(j, weights);
        combine(sums[kCompensator], n_, {{1, sums[kCompensator]}, {1, own_[kSlope]}});
      }
    }
    const double* rates = intensity(j);
    combine(sums[kError], n_, {{1, sums[kError], rates}, {-1, values.at.gamma[j]}});
    combine(sums[kLinear], n_, {{1, sums[kLinear], rates}});
    for (std::size_t q = 0; q < stand_in_slopes_[j].size(); ++q) {
      for (std::size_t p = 0; p < n_; ++p) stand_in_slopes_[j][q][p] *= std::sqrt(std::max(rates[p], 0.0));
    }
  }
}

/// The other measures get no node.
void GammaSampler::move_only(std::size_t measure) {
  for (std::size_t j = 0; j < moves_.size(); ++j) {
    moves_[j].sizes.resize(j == measure ? 1 : 0);
    for (std::vector<double>& component : moves_[j].vectors) component.resize(moves_[j].sizes.size());
  }
}

void GammaSampler::sample(const SliceValues& values, Share share) {
  k_ = values.k;
  n_ = values.at.n;
  if (few_ > 0) return sample_few(values);
  sample_all(values, share);
}

void GammaSampler::weigh(const Increments& increments, std::size_t first_row) {
  for (std::size_t j = 0; few_ == 0 && j < rules_.size(); ++j) {
    double* row = increments[first_row + j];
    fill(row, n_, 0);
    if (problem_.jump[j].empty()) continue;  // no noise is drawn for it
    const double* exposure = increments.exposure(j);
    combine(row, n_,
            {{exposure != nullptr ? -1 : -model_.step(k_), sums_[(kSums * j) + kCompensator], exposure}});
    for (std::size_t q = 0; q < stand_in_slopes_[j].size(); ++q)
      combine(row, n_,
              {{1, row}, {1, stand_in_slopes_[j][q], increments.stand_in(j, rules_[j]->columns[q])}});
    move_only(j);
    const std::span<const MarkedJump> all = increments.jumps(j);
    for (std::size_t first = 0; first < all.size(); first += width_) {
      points_.clear();
      for (const MarkedJump& jump : all.subspan(first, std::min(width_, all.size() - first))) {
        draws_[0][points_.size()] = jump.term;
        draws_[1][points_.size()] = jump.mark;
        points_.push_back(jump.path);
      }
      stand_at(start_.from(), points_);
      make_sizes(j, draws_[0], draws_[1]);
      land();
      find_integrand(j, draws_[0]);
      for (std::size_t i = 0; i < count_; ++i) row[points_[i]] += own_[kSlope][i];
    }
  }
}

}  // namespace levyfbsde::detail
