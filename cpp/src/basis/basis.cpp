#include "basis/basis.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <iomanip>
#include <optional>
#include <utility>

#include "basis/directions.hpp"
#include "basis/indices.hpp"
#include "basis/mollify.hpp"
#include "functions/tape.hpp"

namespace levyfbsde::detail {
namespace {

using Groups = std::vector<Monomials::Group>;

constexpr double kMostDense = 3000;  // functions; the work for each path and step grows with their square
constexpr double kMostLocal = 1e6;
constexpr int kMostRaw = 12;  // components that are regressed on one by one

std::string whole(double size) { return size < 1e15 ? text(static_cast<std::int64_t>(size)) : text(size); }

Graph state_itself(int d) {
  Graph graph(1 + d);
  graph.outputs = iota(d, 1);
  return graph;
}

/// The error of a cubic spline falls like intervals^-4 and its noise grows like (intervals / paths)^(1/2); a
/// kink asks for more than that balance would give.
int intervals_for(std::size_t paths) {
  return std::clamp(static_cast<int>(1.9 * std::pow(static_cast<double>(paths), 0.2)), 2, 48);
}

/// Whether some components may move others.
bool shears(const Problem& problem) {
  return std::ranges::any_of(problem.dynamics.blocks, [](const Block& block) {
    return block.components.size() > 1 && !block.constant();
  });
}

/// Collects the features of an automatic basis in several dimensions.
class BasisPlanner {
 public:
  BasisPlanner(const Problem& problem, const Level& level, std::uint64_t seed, const Control& control)
      : problem_(problem), indices_(find_indices(problem)), graph_(indices_.graph) {
    for (const int node : indices_.leading) leading_.push_back(feature(node));
    for (const int node : indices_.minor) minor_.push_back(feature(node));
    if (has_steps(graph_)) mollify(graph_, Directions(problem, level, seed, control), level.grid);
    bool constant = true;
    std::vector<int> relevant;
    for (const Block& block : problem.dynamics.blocks) {
      if (std::ranges::none_of(block.components, [&](int i) { return indices_.read[i]; })) continue;
      constant = constant && block.constant();
      relevant.insert(relevant.end(), block.components.begin(), block.components.end());
    }
    // Linear indices of a process with independent increments are Markov by themselves.
    if (constant && indices_.complete && !leading_.empty()) return;
    if (relevant.empty()) relevant = {0};
    const bool few = std::ssize(relevant) <= kMostRaw;
    const BackwardEquation& equation = problem.equation;
    const auto untraced = [](const FunctionPtr& f) { return f && f->graph() == nullptr; };
    if (!few || untraced(equation.terminal) || untraced(equation.obstacle) || shears(problem)) {
      const Directions directions(problem, level, seed, control);
      if (!few) add_directions_of_indices(directions, relevant.size());
      if (few && shears(problem)) follow_drift_of_indices(directions);
      if (untraced(equation.terminal)) add_untraced(directions, equation.terminal, Features::kTerminal, few);
      if (untraced(equation.obstacle)) add_untraced(directions, equation.obstacle, Features::kObstacle, few);
    }
    for (std::size_t i = 0; few && i < relevant.size(); ++i) raw_.push_back(feature(1 + relevant[i]));
    if (graph_.outputs.empty() && untraced_ == 0)
      add_direction(std::vector<double>(problem.dimension(), 1), leading_);
  }

  Regressors finish(std::size_t paths) {
    const Features features(problem_, graph_, untraced_, nullptr);
    for (auto f = static_cast<int>(graph_.outputs.size()); f < features.count(); ++f) leading_.push_back(f);
    SpaceSpecification specification;
    for (int cut = 0; cut < 6; ++cut) {
      specification = specify(features.count(), paths, cut);
      if (25 * specification.size() <= static_cast<double>(paths)) break;
    }
    return {features, specification};
  }

 private:
  int feature(int node) {
    const auto place = std::ranges::find(graph_.outputs, node) - graph_.outputs.begin();
    if (place == std::ssize(graph_.outputs)) graph_.outputs.push_back(node);
    return static_cast<int>(place);
  }

  void add_direction(const std::vector<double>& weights, std::vector<int>& list) {
    int sum = graph_.constant(0);
    for (int i = 0; i < std::ssize(weights); ++i) {
      sum = graph_.add(Op::add, sum, graph_.add(Op::multiply, 1 + i, graph_.constant(weights[i])));
    }
    list.push_back(feature(sum));
  }

  void follow_drift(const Directions& directions, const std::vector<double>& weights) {
    if (leading_.size() > 4) return;
    for (const auto& earlier : directions.carried_back(weights)) add_direction(earlier, leading_);
  }

  [[nodiscard]] Direction steepest(const Directions& directions, std::size_t index) const {
    Graph one = graph_;
    one.outputs = {graph_.outputs[leading_[index]]};
    return directions.steepest(compile("features", std::move(one)));
  }

  void follow_drift_of_indices(const Directions& directions) {
    if (indices_.leading.size() != 1 || !indices_.linear[0]) return;
    if (const Direction direction = steepest(directions, 0); !direction.weights.empty())
      follow_drift(directions, direction.weights);
  }

  void add_directions_of_indices(const Directions& directions, std::size_t relevant) {
    for (std::size_t i = 0; i < indices_.leading.size(); ++i) {
      const Direction direction = steepest(directions, i);
      if (direction.share < 3.0 / static_cast<double>(relevant))
        continue;  // what isotropic gradients give by chance
      if (!indices_.linear[i]) add_direction(direction.weights, minor_);
      follow_drift(directions, direction.weights);
    }
  }

  void add_untraced(const Directions& directions, const FunctionPtr& function, Features::Untraced flag,
                    bool few) {
    const Direction direction = directions.steepest(function);
    if (direction.weights.empty()) return;            // it has only steps, which would hide Z
    if (direction.share < 0.9999) untraced_ |= flag;  // else the direction tells all about it
    add_direction(direction.weights, leading_);
    if (!few) follow_drift(directions, direction.weights);
  }

  /// Each `cut` makes it smaller.
  [[nodiscard]] SpaceSpecification specify(int features, std::size_t paths, int cut) const {
    if (features == 1) return {std::make_shared<Monomials>(1, Groups{}), {intervals_for(paths)}, 0, true};
    const auto degree = [&](std::size_t count) {
      constexpr std::array kDegrees{0, 3, 6, 5, 4, 3, 3};  // each gives fewer than 100 monomials
      return std::max(1, (count < kDegrees.size() ? kDegrees[count] : 2) - cut);
    };
    std::vector<int> indices = leading_;
    indices.insert(indices.end(), minor_.begin(), minor_.end());
    Groups groups{{raw_, degree(raw_.size())},
                  {indices, std::min(degree(indices.size()), raw_.empty() ? 6 : 4)}};
    for (const int f : raw_) {
      if (!leading_.empty() && cut < 2) groups.push_back({{leading_[0], f}, 2});
    }
    std::vector<int> intervals(features);
    for (const int f : raw_) intervals[f] = raw_.size() <= 3 && cut < 2 ? intervals_for(paths) / 3 : 0;
    for (const int f : leading_)
      intervals[f] = intervals_for(paths) * (leading_.size() > 1 ? 2 : 3) / (4 + (2 * cut));
    return {std::make_shared<Monomials>(features, groups), intervals};
  }

  const Problem& problem_;
  Indices indices_;
  Graph& graph_;
  int untraced_ = 0;
  // Places among the features.
  std::vector<int> leading_;
  std::vector<int> minor_;
  std::vector<int> raw_;
};

}  // namespace

void require_paths(double size, std::size_t paths) {
  if (4 * size <= static_cast<double>(paths)) return;
  throw TooFewPaths(text("paths = ", paths, " is too few for a basis of ", whole(size),
                         " functions; use at least ", whole(4 * size), " paths, or a smaller basis"));
}

Regressors given_basis(const Problem& problem, const BasisChoice& choice, std::size_t paths) {
  using Kind = BasisChoice::Kind;
  const int d = problem.dimension();
  require(choice.degree >= 0, "degree must be at least 0, got ", choice.degree);
  require(choice.kind == Kind::polynomial || choice.pieces > 0,
          choice.kind == Kind::local ? "cells" : "intervals", " must be at least 1, got ", choice.pieces);
  const FunctionPtr& given = choice.features;
  require(!given || given->inputs() == 1 + d, "features must take the ", d, " components of x");
  const int count = given ? given->outputs() : d;
  // Splines of single features are tied together by products of low degree.
  const int degree = choice.kind != Kind::spline
                         ? choice.degree
                         : (count == 1 ? 0 : (count <= 3 ? 4 : (count <= kMostRaw ? 2 : 1)));
  double size = Monomials::count(count, degree);
  if (choice.kind == Kind::spline) size += count * (choice.pieces + 2.0);
  const double dense = size;
  if (choice.kind == Kind::local) size *= std::pow(choice.pieces, count);
  require(dense <= kMostDense && size <= kMostLocal, "basis is too large to fit: it has ", whole(size),
          " functions of ", count,
          " features; lower its degree or its pieces, or give a few features= in place of x");
  require(degree <= 32, "degree must be at most 32, got ", degree, "; a spline resolves more detail");
  require_paths(size, paths);
  const bool untraced = given && given->graph() == nullptr;
  Graph expressions = untraced ? Graph(1 + d) : (given ? *given->graph() : state_itself(d));
  return {{problem, std::move(expressions), untraced ? Features::kGiven : 0, given},
          {std::make_shared<Monomials>(count, Groups{{iota(count), degree}}),
           std::vector<int>(count, choice.kind == Kind::spline ? choice.pieces : 0),
           choice.kind == Kind::local ? choice.pieces : 0}};
}

Regressors automatic_basis(const Problem& problem, const Level& level, std::size_t paths, std::uint64_t seed,
                           const Control& control) {
  if (problem.dimension() > 1) return BasisPlanner(problem, level, seed, control).finish(paths);
  // One step smooths a kink over a width of order steps^(-1/2). Ripples from a wider mesh would pass for
  // reasons to stop.
  const double steps = static_cast<double>(level.steps()) / (problem.equation.obstacle ? 25 : 50);
  const double finer = paths >= 2000 ? std::clamp(std::sqrt(steps), 1.0, 2.5) : 1;
  return {{problem, state_itself(1), 0, nullptr},
          {std::make_shared<Monomials>(1, Groups{}),
           {static_cast<int>(finer * intervals_for(paths))},
           0,
           paths >= 2000}};
}

}  // namespace levyfbsde::detail
