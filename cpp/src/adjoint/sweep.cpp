#include "adjoint/sweep.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <deque>
#include <optional>
#include <utility>

#include "adjoint/slot_sums.hpp"
#include "levyfbsde/errors.hpp"

namespace levyfbsde::detail {
namespace {

ForwardEquation without_domain(ForwardEquation equation) {
  equation.domain = nullptr;
  equation.monitor.clear();
  return equation;
}

int controls_of(const HedgesPtr& fit) {
  const Feedback* feedback = fit ? fit->model->problem->feedback.get() : nullptr;
  require(feedback == nullptr || feedback->coupled() == 0, "a coupled equation has no adjoint");
  return feedback != nullptr ? static_cast<int>(feedback->size()) : 0;
}

int gammas_read(const HedgesPtr& fit, const std::optional<Lifted>& driver) {
  if (!fit) return 0;
  const Problem& problem = *fit->model->problem;
  const int k = static_cast<int>(problem.components());
  const int first = 1 + problem.dimension() + (k * (1 + problem.brownians()));
  return reads_any(driver, first, k * problem.gammas()) ? problem.gammas() : 0;
}

/// The least squares of p on w and w x, and the range of p / w.
struct BaselineSums {
  void add(const double* w, const double* x, const double* p, std::size_t n) {
    if (!origin) origin = x[0];
    for (std::size_t i = 0; i < n; ++i) {
      if (w[i] == 0) continue;
      const double moved = w[i] * (x[i] - *origin);
      const std::array terms{w[i] * w[i], w[i] * moved, moved * moved, w[i] * p[i], moved * p[i]};
      for (std::size_t j = 0; j < sums.size(); ++j) sums[j] += terms[j];
      lowest = std::min(lowest, p[i] / w[i]);
      highest = std::max(highest, p[i] / w[i]);
    }
  }

  [[nodiscard]] std::array<double, kBaseline> line() const {
    constexpr double kRounding = 1e-9;
    const auto [ww, wx, xx, wp, xp] = sums;
    const double spread = xx - (wx * wx / ww);
    const double slope = spread > kRounding * xx ? (xp - (wx * wp / ww)) / spread : 0;
    const double intercept = ((wp - (slope * wx)) / ww) - (slope * origin.value_or(0));
    return std::isfinite(intercept) ? std::array{intercept, slope, lowest, highest}
                                    : std::array<double, kBaseline>{};
  }

  std::optional<double> origin;
  std::array<double, 5> sums{};
  double lowest = HUGE_VAL;
  double highest = -HUGE_VAL;
};

}  // namespace

class AdjointSweep::Worker {
 public:
  Worker(const AdjointSweep* run, const Tiling& tiling)
      : run_(*run),
        shape_(run->stages_.shape),
        measures_(run->stages_.problem.measures),
        d_(shape_.dimension),
        k_(shape_.values),
        ensemble_(run->dynamics_, transformed(run->courses_, [](const Course& one) { return &one.level; }),
                  tiling),
        paid_(run->payoff_.backward->outputs(), tiling.tile),
        later_(k_, tiling.tile),
        spare_(2 + (2 * d_) + shape_.controls, tiling.tile),
        units_(2, tiling.tile),
        slot_sums_(tiling.tile) {
    fill(units_[0], tiling.tile, 0);
    int rows = shape_.dimension;
    for (const Course& course : run_.courses_) {
      records_.emplace_back(run_.dynamics_, run_.stages_, course, ensemble_, records_.size(),
                            records_.empty() ? nullptr : &records_[0], tiling.tile);
      for (const Visit& visit : course.passes[0].visits)
        rows = std::max(rows, visit.stage == &run_.payoff_ ? 0 : visit.stage->backward->outputs());
    }
    for (const Stage& jump : run_.jumps_) rows = std::max(rows, jump.backward->outputs());
    for (Rows& outputs : outputs_) outputs = Rows(rows, tiling.tile);
    for (const std::optional<MeasureSlots>& own : measures_)
      axes_.emplace_back(own ? own->knots : std::vector<double>(), 1);
    if (const FunctionPtr& controls = run_.controls_.function) {
      ensemble_.listen(totals_.emplace(run_.dynamics_, run_.courses_[0].level, false, tiling.tile));
      controls_ = Rows(controls->inputs() + controls->outputs(), tiling.tile);
    }
  }

  void simulate(StreamKey key, Tile tile) {
    const Times& grid = run_.courses_[0].level.grid;
    const Times& times = run_.controls_.times;
    n_ = tile.n;
    ensemble_.start(key, tile);
    if (totals_) totals_->start(n_);
    for (CourseRecord& record : records_) record.arrive(0, n_);
    for (std::size_t k = 1, read = 0; k < grid.size(); ++k) {
      ensemble_.advance(k - 1);
      for (std::size_t l = 0; l < records_.size(); ++l) {
        if (k % ensemble_.ratio(l) == 0) records_[l].arrive(k / ensemble_.ratio(l), n_);
      }
      for (; totals_ && read < times.size() && nearest(grid, times[read]) <= k; ++read) {
        for (std::size_t j = 0; j < totals_->size(); ++j)
          totals_->read(j, grid[k], controls_[(j * times.size()) + read], n_);
      }
    }
  }

  /// Their rows, on the paths that were simulated last.
  const double* const* controls(const Function& function) {
    function.evaluate(controls_.from(), controls_.from(function.inputs()), n_);
    return controls_.from(function.inputs());
  }

  /// Adds one output's derivatives to the slots, and to the sums for its baselines unless those are null.
  /// Returns the sum of its values.
  double sweep(std::size_t level, std::size_t output, double* slots, BaselineSums* baselines) {
    const Course& course = run_.courses_[level];
    double value = 0;
    for (const Pass& pass : course.passes) {
      go_back(level, pass, output, slots, std::exchange(baselines, nullptr));
      add_ratios(records_[level], later_[output], course.means[output], pass.weight, slots);
      value += pass.weight * arithmetic().sum(later_[output], n_);
    }
    return value;
  }

  std::vector<double> batch;  // the slots of the batch so far, by level and output

 private:
  void go_back(std::size_t level, const Pass& pass, std::size_t output, double* slots,
               BaselineSums* baselines) {
    const Course& course = run_.courses_[level];
    const CourseRecord& record = records_[level];
    const double* lines = &course.baselines[output * course.level.steps() * d_ * kBaseline];
    weigh(level, pass, output, lines);
    double* const* p = nullptr;
    auto read = run_.reads_.rbegin();
    for (std::size_t v = pass.visits.size(), turn = 0; v-- > 0;) {
      const Visit& visit = pass.visits[v];
      const Stage& stage = *visit.stage;
      const bool steps_on = &stage == &run_.step_;
      const bool pays = &stage == &run_.payoff_;
      gather(level, visit, v, lines + (steps_on ? visit.node * d_ * kBaseline : 0), p);
      p = outputs_[turn++ % 2].from();
      double* const* out = pays ? paid_.from() : p;
      stage.backward->evaluate(inputs_.data(), out, n_);
      for (std::size_t c = 0; c < stage.values; ++c) std::copy_n(out[stage.states + c], n_, later_[c]);
      slot_sums_.add(stage, out, n_, slots);
      if (steps_on) add_jumps(record, visit, out, slots);
      if (steps_on && baselines != nullptr) add_baselines(record, v, visit, p, baselines);
      for (std::size_t i = 0; pays && i < d_; ++i) fill(p[i], n_, 0);
      // The payoff reads a node's state after its events, which is where the next step or the payoff starts.
      for (; (steps_on || pays) && read != run_.reads_.rend() &&
             nearest(course.level.grid, read->first) == visit.node;
           ++read) {
        for (std::size_t i = 0; i < d_; ++i)
          combine(p[i], n_, {{1, p[i]}, {1, paid_[(i * run_.reads_.size()) + read->second]}});
      }
      checkpoint();
    }
    for (std::size_t i = 0; p != nullptr && i < d_; ++i) slots[i] += arithmetic().sum(p[i], n_);
  }

  /// Sets the inputs of a pass's visit number v.
  void gather(std::size_t level, const Visit& visit, std::size_t v, const double* line,
              const double* const* p) {
    const Course& course = run_.courses_[level];
    const CourseRecord& record = records_[level];
    const auto append = [&](bool present, const double* const* rows, std::size_t first, std::size_t count) {
      if (present) inputs_.insert(inputs_.end(), rows + first, rows + first + count);
      if (!present) inputs_.resize(inputs_.size() + count, units_[0]);
    };
    inputs_.assign({&visit.t, &visit.length});
    for (std::size_t i = 0; i < kBaseline * d_; ++i) inputs_.push_back(line + i);
    for (const double& number : course.numbers) inputs_.push_back(&number);
    const bool pays = visit.stage == &run_.payoff_;
    const bool steps_on = visit.stage == &run_.step_;
    const std::size_t times = run_.reads_.size();
    append(!pays, record.states.from(), visit.state * d_, visit.stage->states);
    for (std::size_t r = 0; pays && r < times; ++r) {
      const std::size_t state = course.states[nearest(course.level.grid, run_.reads_[r].first)];
      for (std::size_t i = 0; i < d_; ++i)
        inputs_[shape_.uniform() + (i * times) + run_.reads_[r].second] = record.states[(state * d_) + i];
    }
    append(steps_on, record.states.from(), (visit.state + visit.steps) * d_, d_);
    append(steps_on, record.noise.from(), course.noise_of(visit.node, visit.steps) * shape_.noises,
           shape_.noises);
    append(course.fitted[visit.node], record.fits.from(), visit.fit * shape_.of_fit(), shape_.of_fit());
    append(true, weights_.data(), v * k_, k_);
    append(true, later_.from(), 0, k_);
    append(p != nullptr, p, 0, d_);
  }

  /// Finds the weights with which each visit begins.
  void weigh(std::size_t level, const Pass& pass, std::size_t output, const double* line) {
    const std::vector<Visit>& visits = pass.visits;
    fill(units_[1], n_, pass.weight);
    weights_.assign(visits.size() * k_, units_[0]);
    weights_[output] = units_[1];
    double* const* free = records_[level].weights.from();
    for (std::size_t v = 0; v + 1 < visits.size(); ++v) {
      const FunctionPtr& forward = visits[v].stage->forward;
      if (forward) gather(level, visits[v], v, line, nullptr), forward->evaluate(inputs_.data(), free, n_);
      for (std::size_t c = 0; c < k_; ++c)
        weights_[((v + 1) * k_) + c] = forward ? *free++ : weights_[(v * k_) + c];
    }
  }

  void add_baselines(const CourseRecord& record, std::size_t v, const Visit& visit, const double* const* p,
                     BaselineSums* baselines) {
    combine(spare_[0], n_,
            transformed(std::span(&weights_[v * k_], k_), [](const double* w) { return Term{1, w}; }));
    for (std::size_t i = 0; i < d_; ++i)
      baselines[(visit.node * d_) + i].add(spare_[0], record.states[(visit.state * d_) + i], p[i], n_);
  }

  /// Right after a step, from its outputs.
  void add_jumps(const CourseRecord& record, const Visit& visit, double* const* out, double* slots) {
    const double* const* extras = out + d_ + visit.stage->values;
    for (std::size_t j = 0; j < measures_.size(); ++j) {
      const std::optional<MeasureSlots>& own = measures_[j];
      const auto& [paths, sizes, starts] = record.jumps[j];
      const std::size_t end = starts[visit.node + visit.steps];
      for (std::size_t first = starts[visit.node]; own && first < end; first += n_) {
        const std::span jumping(&paths[first], std::min(n_, end - first));
        std::copy_n(&sizes[first], jumping.size(), spare_[0]);
        const double* slopes =
            run_.jumps_.empty() ? pick(extras[j], jumping, spare_[1]) : apply_map(j, jumping, out, slots);
        slot_sums_.add_cells(axes_[j], spare_[0], slopes, jumping.size(),
                             slots + own->first + MeasureSlots::kCells);
      }
    }
  }

  static const double* pick(const double* row, std::span<const int> paths, double* picked) {
    std::ranges::transform(paths, picked, [&](int path) { return row[path]; });
    return picked;
  }

  /// Of the jumps whose sizes are the first spare row. Adds to p, and gives the derivatives in those sizes.
  const double* apply_map(std::size_t measure, std::span<const int> paths, double* const* out,
                          double* slots) {
    const Stage& stage = run_.jumps_[measure];
    const Function& map = *stage.backward;
    picked_ = inputs_;  // those of the step, which has passed on the p that its jumps meet
    std::copy_n(out + d_ + run_.step_.values, d_, &picked_[picked_.size() - d_]);
    const std::size_t size = shape_.uniform() + (2 * d_) + run_.stages_.equation.brownians + measure;
    for (std::size_t i = shape_.uniform(), row = 1; i < picked_.size(); ++i) {
      if (map.reads(static_cast<int>(i)))
        picked_[i] = i == size ? spare_[0] : pick(picked_[i], paths, spare_[row++]);
    }
    double* const* found = outputs_[2].from();
    map.evaluate(picked_.data(), found, paths.size());
    slot_sums_.add(stage, found, paths.size(), slots);
    for (std::size_t i = 0; i < d_; ++i) {
      if (map.graph()->number(map.graph()->outputs[i]) == 0.0) continue;
      for (std::size_t c = 0; c < paths.size(); ++c) out[i][paths[c]] += found[i][c];
    }
    return found[d_];
  }

  void add_ratios(const CourseRecord& record, const double* values, double mean, double weight,
                  double* slots) const {
    for (std::size_t j = 0; j < measures_.size(); ++j) {
      const std::optional<MeasureSlots>& own = measures_[j];
      if (!own) continue;
      const CourseRecord::JumpList& list = record.jumps[j];
      for (std::size_t i = 0; i < list.paths.size(); ++i)
        slots[own->first + (list.sizes[i] > 0 ? MeasureSlots::kRises : MeasureSlots::kFalls)] +=
            weight * (values[list.paths[i]] - mean);
      slots[own->first + MeasureSlots::kOnce] +=
          weight * (arithmetic().sum(values, n_) - (mean * static_cast<double>(n_)));
    }
  }

  const AdjointSweep& run_;
  StageShape shape_;
  const std::vector<std::optional<MeasureSlots>>& measures_;
  std::size_t d_;
  std::size_t k_;
  std::size_t n_ = 0;
  Ensemble ensemble_;
  std::deque<CourseRecord> records_;
  std::optional<NoiseSums> totals_;  // which the controls read
  Rows controls_;                    // their inputs and outputs
  std::array<Rows, 3> outputs_;      // of one stage, of the one before, and of a jump
  Rows paid_;                        // those of the payoff
  Rows later_;                       // Y
  Rows spare_;
  Rows units_;  // zeros, and the weight of a pass
  SlotSums slot_sums_;
  std::vector<Axis> axes_;              // of each measure's cells
  std::vector<const double*> weights_;  // by visit and component
  std::vector<const double*> inputs_;
  std::vector<const double*> picked_;  // those of a jump
};

AdjointSweep::AdjointSweep(const Expectation& paths, const LiftedProblem& problem,
                           std::vector<Setting> settings, Controls controls)
    : settings_(std::move(settings)),
      controls_(std::move(controls)),
      dynamics_(settings_.at(0).fit ? settings_[0].fit->model->problem->stepped()
                                    : Dynamics(without_domain(paths.dynamics().equation))),
      reads_(paths.reads()),
      stages_(paths.dynamics().equation, problem, static_cast<int>(paths.outputs()),
              gammas_read(settings_[0].fit, problem.driver), settings_[0].fit != nullptr,
              controls_of(settings_[0].fit)),
      step_(stages_.step()),
      payoff_(stages_.payoff(stages_.shape.dimension * static_cast<int>(reads_.size()),
                             settings_[0].fit && settings_[0].fit->model->exercise.back())),
      jumps_(transformed(iota(static_cast<int>(problem.changes.size())),
                         [&](int j) { return stages_.jump(j); })) {
  require(settings_.size() == paths.levels().size(), "each level needs a setting");
  if (problem.obstacle || problem.ceiling) stop_ = stages_.decision();
  if (problem.domain && !paths.dynamics().watched()) stop_ = stages_.look();
  for (std::size_t l = 0; l < settings_.size(); ++l)
    plan(settings_[l].fit ? settings_[l].fit->model->level : paths.levels()[l], settings_[l],
         paths.dynamics().schedule);
  fit_baselines();
}

void AdjointSweep::plan(const Level& level, const Setting& setting, const Schedule& schedule) {
  const Model* model = setting.fit ? setting.fit->model.get() : nullptr;
  const Times& grid = level.grid;
  const std::size_t last = nearest(grid, reads_.back().first);
  Course& course =
      courses_.emplace_back(Course{level, setting.fit, stages_.numbers(level, setting.rules), {{1, {}}}});
  for (std::size_t k = 0, state = 0, fit = 0; k < grid.size(); ++k, ++state) {
    std::vector<std::size_t> due;
    double date = 0;
    bool looks = false;
    for (const Schedule::Occurrence& one : schedule.due(k > 0 ? grid[k - 1] : -1, grid[k])) {
      const auto& events = stages_.equation.events;
      looks = looks || !one.event;
      if (!one.event) continue;
      due.push_back(std::ranges::find(events, one.event, &ScheduledEvent::function) - events.begin());
      date = one.date;
    }
    if (!due.empty() && !events_.contains(due)) events_[due] = stages_.events(due);
    const auto visit = [&](const Stage& stage, double t, double length) {
      if (k <= last) course.passes[0].visits.push_back({&stage, t, length, k, state, fit});
    };
    if (!due.empty()) visit(events_[due], date, 0), ++state;
    const bool decides = model != nullptr && k < last && model->exercise[k];
    if (decides) visit(stop_, grid[k], model->slices[k].floor);
    if (looks && k > 0 && stop_.backward) visit(stop_, grid[k], setting.smoothing);
    visit(k < last ? step_ : payoff_, grid[k], k < last ? grid[k + 1] - grid[k] : setting.smoothing);
    course.states.push_back(state);
    course.fitted.push_back(
        decides || (model != nullptr && k < last && (stages_.problem.driver || stages_.shape.controls > 0)));
    fit += static_cast<std::size_t>(course.fitted.back());
  }
  if (setting.extrapolates) course.extrapolate(step_);
  course.baselines.resize(stages_.shape.values * level.steps() * stages_.shape.dimension * kBaseline);
  course.means.resize(stages_.shape.values);
}

/// On paths of their own, so that they bias nothing.
void AdjointSweep::fit_baselines() {
  constexpr std::size_t kPaths = 512;  // whose noise adds under 1% to the variance
  const Tiling tiles = tiling(kPaths);
  const std::size_t outputs = stages_.shape.values;
  std::vector<std::vector<BaselineSums>> sums;
  sums.reserve(courses_.size());
  for (const Course& course : courses_) sums.emplace_back(course.baselines.size() / kBaseline);
  std::vector<double> means(courses_.size() * outputs);
  parallel_for({.threads = 1, .poll = {}}, 1, [&](std::size_t /*index*/, int /*worker*/) {
    Worker worker(this, tiles);
    std::vector<double> slots(stages_.problem.slots);
    for (std::size_t index = 0; index < tiles.count(kPaths); ++index) {
      worker.simulate({0, Purpose::sampling}, tiles.at(index, 0, kPaths));
      for (std::size_t i = 0; i < means.size(); ++i) {
        std::vector<BaselineSums>& own = sums[i / outputs];
        means[i] +=
            worker.sweep(i / outputs, i % outputs, slots.data(), &own[i % outputs * own.size() / outputs]) /
            kPaths;
      }
    }
  });
  for (std::size_t l = 0; l < courses_.size(); ++l) {
    std::copy_n(&means[l * outputs], outputs, courses_[l].means.begin());
    for (std::size_t i = 0; i < sums[l].size(); ++i)
      std::ranges::copy(sums[l][i].line(), &courses_[l].baselines[i * kBaseline]);
  }
}

/// Tiles narrow so that their record stays in cache, and then so that it stays small.
Tiling AdjointSweep::tiling(std::size_t batch) const {
  constexpr std::size_t kCached = 1U << 17U;  // values
  constexpr std::size_t kMost = 1U << 23U;
  constexpr std::size_t kEfficient = 128;  // paths
  const StageShape& shape = stages_.shape;
  std::size_t rows = 1;
  for (const Course& course : courses_)
    rows += course.level.grid.size() *
            (shape.dimension + shape.noises + shape.values + (shape.fitted ? shape.of_fit() : 0));
  require_memory(static_cast<double>(rows * 2 * kPad * sizeof(double)), "the steps of a few paths",
                 "raise the tolerance");
  const std::size_t width = std::max({kCached / rows, std::min(kEfficient, kMost / rows), kPad});
  return Tiling(1, false).within(std::min(std::bit_floor(width), batch));
}

std::vector<double> AdjointSweep::sums(std::uint64_t seed, std::size_t points, Batches batches,
                                       const Control& control) const {
  const std::size_t outputs = stages_.shape.values;
  const std::size_t sweeps = courses_.size() * outputs;
  const std::size_t parameters = settings_[0].slopes.starts.size() - 1;
  const std::size_t controls = controls_.function ? controls_.function->outputs() : 0;
  BatchSums sums((sweeps * parameters) + controls, batches, tiling(batches.size).within(points));
  PerWorker<Worker> workers(control);
  sums.run(control, [&](Tile tile, int index) {
    Worker& worker = workers.get(index, this, sums.tiling());
    if (tile.first % batches.size == 0) worker.batch.assign(sweeps * stages_.problem.slots, 0);
    worker.simulate({seed, Purpose::valuation, points}, tile);
    const double* const* rows = controls > 0 ? worker.controls(*controls_.function) : nullptr;
    for (std::size_t c = 0; c < controls; ++c) sums.add((sweeps * parameters) + c, tile, rows[c]);
    for (std::size_t i = 0; i < sweeps; ++i) {
      double* slots = &worker.batch[i * stages_.problem.slots];
      worker.sweep(i / outputs, i % outputs, slots, nullptr);
      if (const std::size_t end = tile.first + tile.n; end % batches.size != 0 && end != batches.last)
        continue;
      const auto& [starts, places, values] = settings_[i / outputs].slopes;
      for (std::size_t q = 0; q < parameters; ++q) {
        double& sum = sums.at((i * parameters) + q, tile.first);
        for (std::size_t e = starts[q]; e < starts[q + 1]; ++e) sum += values[e] * slots[places[e]];
        if (!std::isfinite(sum * sum))
          throw NumericalError(
              "a derivative along a path overflowed; scale the payoff down, or shorten the horizon");
      }
    }
  });
  return std::move(sums.values);
}

}  // namespace levyfbsde::detail
