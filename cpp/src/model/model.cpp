#include "model/model.hpp"

#include <algorithm>
#include <functional>
#include <utility>

#include "model/jump_rule.hpp"

namespace levyfbsde::detail {
namespace {

/// A record opens with minus its version. One of version 1 opens with the length of its grid instead.
constexpr int kRecordVersion = 2;

TermForms read_forms(int features, bool first_version, Reader& reader) {
  auto forms = std::make_shared<std::vector<TermForm>>();
  for (int f = 0; first_version && f < features; ++f) forms->emplace_back(std::vector{f}, 0);
  for (std::size_t count = first_version ? 0 : reader.length(); count > 0; --count)
    forms->push_back(TermForm::read(features, reader));
  return forms;
}

}  // namespace

Model::Model(ProblemPtr problem, Plan plan, Level level, Features features, SpaceSpecification basis)
    : problem(std::move(problem)),
      plan(std::move(plan)),
      level(std::move(level)),
      features(std::move(features)),
      basis(std::move(basis)),
      slices(this->level.grid.size()) {
  this->level.order = this->plan.options.order;
  this->level.shocks = this->plan.shocks;
  const BackwardEquation& equation = this->problem->equation;
  exercise.assign(slices.size(), equation.obstacle && equation.exercise.empty());
  // Among times within rounding of a date, the first has its events, and so its exercise.
  const Times& grid = this->level.grid;
  for (const double t : equation.exercise) {
    const auto first =
        std::ranges::lower_bound(grid, t - (1.001 * kTimeResolution * grid.back())) - grid.begin();
    exercise[std::min<std::size_t>(first, nearest(grid, t))] = true;
  }
  // At a listed time with events one may stop only before them.
  exercise_before.resize(slices.size());
  for (std::size_t k = 0; k < slices.size() && !equation.forward.events.empty(); ++k) {
    exercise_before[k] =
        exercise[k] && std::ranges::any_of(due(k), [](const auto& one) { return one.event != nullptr; });
    if (exercise_before[k]) exercise[k] = equation.exercise.empty();
  }
  breaks.resize(slices.size());
  for (const double t : this->problem->breaks) breaks[nearest(this->level.grid, t)] = true;
}

bool Model::monitored(std::size_t k) const {
  return problem->dynamics.watched() || std::ranges::count(due(k), nullptr, &Schedule::Occurrence::event) > 0;
}

/// The jumps need nodes only if the feedback changes them, something reads Γ, or they have a mean.
const Hamiltonian& Model::hamiltonian(bool instantaneous) const {
  const Foresight foresight = instantaneous ? Foresight::none : plan.foresight();
  const int side = plan.hamiltonian_nodes(richness);
  std::vector<double> key{static_cast<double>(side), static_cast<double>(foresight)};
  for (const TruncatedMeasure& cut : level.measures)
    key.insert(key.end(), {cut.truncation, static_cast<double>(cut.gaussian)});
  return problem->hamiltonians->get(key, [&] {
    const std::vector<JumpTerm> terms = jump_terms(problem->stepped().equation, problem->dimension());
    std::vector<JumpNode> nodes;
    for (std::size_t j = 0; j < terms.size(); ++j) {
      const auto held = [&](int i) { return i >= problem->dimension(); };
      const bool drifts = !problem->equation.forward.compensated && problem->feedback->controlled() > 0;
      if (std::ranges::none_of(terms[j].reads(), held) && !problem->reads_gamma() && !drifts) continue;
      JumpRule rule = terms[j].sampler ? JumpRule(0) : JumpRule(level.measures[j], nullptr, 1, 0);
      rule.sizes.clear();
      add_mass_nodes(rule, *problem, j, level.measures[j], side);
      for (std::size_t q = 0; q < rule.masses.size(); ++q) {
        nodes.push_back({j,
                         rule.vectors.empty()
                             ? std::vector{rule.sizes[q]}
                             : transformed(rule.vectors, [&](const auto& row) { return row[q]; }),
                         rule.masses[q], std::ranges::count(rule.infinitesimal, q) > 0});
      }
    }
    return Hamiltonian(problem->feedback, *problem->whole, problem->stepped(), terms, nodes, foresight);
  });
}

std::shared_ptr<Model> Model::under(const Survey& survey) const {
  auto model = std::make_shared<Model>(*this);
  model->plan = Plan(*problem, plan.options, survey);
  model->level.shocks = model->plan.shocks;
  return model;
}

std::shared_ptr<const Features> FeatureSubsets::of(const std::vector<const TermForm*>& terms,
                                                   const LearnedPtr& learned) {
  const Features& all = model_.features;
  if (all.plain || model_.basis.monomials->size() > 1 || model_.basis.forms->empty()) return nullptr;
  std::vector<bool> used(all.count());
  for (const TermForm* form : terms) {
    for (const std::vector<int>& axis : form->axes) {
      for (const int f : axis) used[f] = true;
    }
  }
  std::shared_ptr<const Features>& known = known_[used];
  if (!known) known = std::make_shared<Features>(all.only(*model_.problem, used));
  if (!learned) return known;
  auto own = std::make_shared<Features>(*known);
  own->learned = learned;
  return own;
}

std::shared_ptr<const Features> FeatureSubsets::of(const Space& space, const LearnedPtr& learned) {
  const auto* smooth = dynamic_cast<const SmoothSpace*>(&space);
  if (smooth == nullptr) return nullptr;
  std::vector<const TermForm*> terms;
  for (const SplineTerm& term : smooth->terms()) terms.push_back(&term.form());
  return of(terms, learned);
}

void Slice::mix(const Problem& problem) {
  if (components.empty()) return;
  functions.assign(components[0].size(), Coefficients(space->length()));
  for (std::size_t i = 0; i < components.size(); ++i) {
    for (std::size_t f = 0; f < functions.size(); ++f) {
      for (std::size_t j = 0; j < functions[f].size(); ++j)
        functions[f][j] += problem.mixture[i] * components[i][f][j];
    }
  }
}

void Slice::write_space(Writer& writer) const {
  space->write(writer);
  if (learned()) learned()->write(writer);
  for (const double spacing : scales.spacings) writer.number(spacing);
  for (const auto [lower, upper] : scales.limits) writer.number(lower), writer.number(upper);
  for (const auto [edge, curvature] : scales.tails) writer.number(edge), writer.number(curvature);
}

void FeatureSubsets::read_space(Slice& slice, Reader& reader) {
  slice.space = model_.basis.read(reader);
  const bool learns = model_.features.learns();
  slice.features =
      of(*slice.space, learns ? LearnedFeatures::read(model_.problem->dimension(), reader) : nullptr);
  const FeedbackPtr& feedback = model_.problem->feedback;
  slice.scales = {};
  for (int i = 0; feedback && i < model_.problem->dimension(); ++i)
    slice.scales.spacings.push_back(reader.real());
  for (std::size_t r = 0; feedback && r < feedback->controlled(); ++r)
    slice.scales.limits.push_back({reader.real(), reader.real()});
  for (int i = 0; !slice.scales.limits.empty() && i < 2 * model_.problem->dimension(); ++i)
    slice.scales.tails.push_back({reader.real(), reader.real()});
}

// Saved solutions hold this record. A change to it needs a new format version, and this reader must stay.
std::vector<double> Model::write() const {
  const Plan::Record chosen = plan.record();
  Writer writer;
  writer.number(-kRecordVersion);
  writer.list(level.grid);
  writer.number(level.adapted);
  for (const TruncatedMeasure& measure : level.measures) {
    writer.number(measure.truncation);
    writer.number(measure.gaussian);
  }
  writer.number(chosen.options.scheme);
  features.write(writer);
  basis.monomials->write(writer);
  writer.number(basis.forms->size());
  for (const TermForm& form : *basis.forms) form.write(writer);
  writer.number(chosen.options.local);
  writer.number(paths);
  writer.number(level.order - 1);
  writer.number(chosen.steered);
  writer.list(chosen.tilt);
  writer.number(chosen.quadratic);
  writer.number(richness + kMostRichness);
  writer.list(std::vector<unsigned char>(description.begin(), description.end()));
  for (const Slice& slice : slices) {
    slice.write_space(writer);
    for (std::size_t i = 0; i < problem->components(); ++i) {
      for (const Coefficients& function : slice.of(i)) writer.list(function);
    }
    const Scale& state = slice.state;
    for (const double value : {state.centre, state.inverse, state.low, state.high, slice.floor, slice.span})
      writer.number(value);
  }
  return std::move(writer.record);
}

std::shared_ptr<Model> Model::read(const ProblemPtr& problem, const FunctionPtr& features,
                                   std::span<const double> record) {
  const ForwardEquation& forward = problem->equation.forward;
  Reader reader(record);
  const bool first_version = record.empty() || record[0] >= 0;
  Reader::expect(first_version || reader.real() == -kRecordVersion);
  Level level;
  level.grid = reader.reals();
  Reader::expect(level.grid.size() >= 2 && level.grid.front() == 0 && level.grid.back() == forward.horizon &&
                 std::ranges::adjacent_find(level.grid, std::greater_equal{}) == level.grid.end());
  level.adapted = reader.whole(1) != 0;
  std::vector<double> truncations;
  std::vector<bool> gaussian;
  for (int j = 0; j < forward.measures(); ++j) {
    truncations.push_back(reader.real());
    gaussian.push_back(reader.whole(1) != 0);
  }
  level.measures = truncate_measures(forward, truncations, SmallJumps::drop);
  for (int j = 0; j < forward.measures(); ++j) level.measures[j].gaussian = gaussian[j];
  Plan::Record chosen;
  chosen.options.scheme = static_cast<Scheme>(reader.whole(2));
  Reader::expect(!features || features->inputs() == 1 + forward.dimension());
  Features read_features = Features::read(*problem, features, reader);
  SpaceSpecification basis;
  basis.monomials = std::make_shared<Monomials>(read_features.count(), reader);
  basis.forms = read_forms(read_features.count(), first_version, reader);
  chosen.options.local = reader.whole(1) != 0;
  const std::size_t paths = reader.whole(std::size_t{1} << 31U);
  if (!first_version) {
    chosen.options.order = 1 + reader.whole(1);
    chosen.steered = reader.whole(1) != 0;
    chosen.tilt = reader.reals();
    chosen.quadratic = reader.whole(3);
  }
  auto model = std::make_shared<Model>(problem, Plan(*problem, chosen), std::move(level),
                                       std::move(read_features), std::move(basis));
  model->paths = paths;
  if (!first_version) {
    model->richness = reader.whole(std::size_t{2} * kMostRichness) - kMostRichness;
    for (const int letter : reader.wholes(127)) model->description += static_cast<char>(letter);
  }
  FeatureSubsets subsets(*model);
  for (Slice& slice : model->slices) {
    subsets.read_space(slice, reader);
    if (problem->components() > 1) slice.components.resize(problem->components());
    for (std::size_t i = 0; i < problem->components(); ++i) {
      while (slice.of(i).size() < model->functions())
        Reader::expect(slice.of(i).emplace_back(reader.reals()).size() == slice.space->length());
    }
    slice.mix(*problem);
    slice.state = {reader.real(), reader.real(), reader.real(), reader.real()};
    slice.floor = reader.any();
    if (!first_version) slice.span = std::abs(reader.any());
  }
  Reader::expect(reader.done());
  return model;
}

}  // namespace levyfbsde::detail
