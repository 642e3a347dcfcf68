#include "forward/analysis/coordinates.hpp"

#include <algorithm>
#include <cmath>

#include "functions/derivative.hpp"

namespace levyfbsde::detail {
namespace {

/// Curtis, Powell and Reid's groups: no output that is wanted of one member reads what another moves.
std::vector<std::vector<int>> colour(const std::vector<Coordinates::Direction>& directions,
                                     const std::vector<std::vector<Dependence>>& reads, std::size_t d) {
  std::vector<std::vector<int>> groups;
  std::vector<std::vector<bool>> moved;
  std::vector<std::vector<bool>> read;
  for (int index = 0; index < std::ssize(directions); ++index) {
    const Coordinates::Direction& direction = directions[index];
    if (direction.outputs.empty()) continue;
    const auto meets = [&](std::size_t g) {
      const auto is_moved = [&](const Dependence& on) { return moved[g][on.component]; };
      return std::ranges::any_of(direction.move, [&](const auto& part) { return read[g][part.first]; }) ||
             std::ranges::any_of(direction.outputs,
                                 [&](int j) { return std::ranges::any_of(reads[j], is_moved); });
    };
    std::size_t g = 0;
    while (g < groups.size() && meets(g)) ++g;
    if (g == groups.size()) {
      groups.emplace_back();
      moved.emplace_back(d);
      read.emplace_back(d);
    }
    groups[g].push_back(index);
    for (const auto& part : direction.move) moved[g][part.first] = true;
    for (const int j : direction.outputs) {
      for (const Dependence& on : reads[j]) read[g][on.component] = true;
    }
  }
  return groups;
}

}  // namespace

Coordinates::Coordinates(Composer& composer, const Block& block, Expressions start,
                         std::vector<bool> logarithmic)
    : composer_(composer), start_(std::move(start)), logarithmic_(std::move(logarithmic)) {
  // A bound at which a coefficient is infinite cannot be reached, so a step stops this share of the way
  // short.
  constexpr double kMargin = 0.1;
  for (int i = 0; i < block.dimension(); ++i) {
    const Support& support = block.supports[i];
    const auto limit = [&](double bound) -> Expression {
      return support.attainable || !std::isfinite(bound) ? bound : ((start_[i] - bound) * kMargin) + bound;
    };
    bounds_.push_back(support.bounds);
    lower_.push_back(limit(support.bounds.lower));
    upper_.push_back(limit(support.bounds.upper));
    inside_.push_back({start_[i]});
  }
}

Expressions Coordinates::origin() const {
  Expressions y = start_;
  for (std::size_t i = 0; i < y.size(); ++i) y[i] = logarithmic_[i] ? 0 : y[i];
  return y;
}

std::pair<Expression, Expression> Coordinates::nearest_bound(int i, const Expression& y) const {
  if (!std::isfinite(bounds_[i].upper)) return {lower_[i], 1};
  if (!std::isfinite(bounds_[i].lower)) return {upper_[i], -1};
  const Expression low = less(y, (bounds_[i].lower + bounds_[i].upper) / 2);
  return {where(low, lower_[i], upper_[i]), (low * 2.0) - 1.0};
}

Expression Coordinates::clamp(int i, const Expression& y) {
  if (!bounded(i) || std::ranges::find(inside_[i], y) != inside_[i].end()) return y;
  const Expression above = std::isfinite(bounds_[i].lower) ? max(y, lower_[i]) : y;
  return inside_[i].emplace_back(std::isfinite(bounds_[i].upper) ? min(above, upper_[i]) : above);
}

Expressions Coordinates::state(const Expressions& y) {
  Expressions x;
  for (int i = 0; i < std::ssize(y); ++i)
    x.push_back(logarithmic_[i] ? start_[i] * apply(Op::exp, y[i]) : clamp(i, y[i]));
  return x;
}

Expressions Coordinates::evaluate(const FunctionPtr& function, const Expression& t, const Expressions& y) {
  Expressions arguments = state(y);
  arguments.insert(arguments.begin(), t);
  return composer_.call(function, arguments);
}

std::vector<Expressions> Coordinates::differentiate(const FunctionPtr& function,
                                                    const std::vector<std::vector<Dependence>>& reads,
                                                    const Expression& t, const Expressions& y,
                                                    const std::vector<Direction>& directions) {
  constexpr double kNudge = 1e-6;  // of a typical distance: rounding and curvature then leave about 1e-6 each
  const Graph* traced = function->graph();
  const Expressions x = state(y);
  std::vector<Expressions> result(directions.size());
  for (const std::vector<int>& group : colour(directions, reads, y.size())) {
    Expressions moved = traced != nullptr ? Expressions(y.size()) : y;
    std::vector<int> wanted;
    for (const int index : group) {
      const auto& [move, outputs, length] = directions[index];
      wanted.insert(wanted.end(), outputs.begin(), outputs.end());
      for (const auto& [i, amount] : move) {
        moved[i] += amount * (traced == nullptr ? length * kNudge : (logarithmic_[i] ? x[i] : 1));
      }
    }
    if (traced == nullptr) {
      const Expressions before = evaluate(function, t, y);
      const Expressions after = evaluate(function, t, moved);
      for (const int index : group) {
        for (const int j : directions[index].outputs)
          result[index].push_back((after[j] - before[j]) / (directions[index].length * kNudge));
      }
      continue;
    }
    if (!tangents_.contains(function.get())) tangents_.emplace(function.get(), pushforward(*traced));
    Expressions arguments{t};
    arguments.insert(arguments.end(), x.begin(), x.end());
    arguments.emplace_back(0);
    arguments.insert(arguments.end(), moved.begin(), moved.end());
    const Expressions slopes = composer_.call(tangents_.at(function.get()), arguments, wanted);
    auto next = slopes.begin();
    for (const int index : group) {
      result[index].assign(next, next + std::ssize(directions[index].outputs));
      next += std::ssize(directions[index].outputs);
    }
  }
  return result;
}

}  // namespace levyfbsde::detail
