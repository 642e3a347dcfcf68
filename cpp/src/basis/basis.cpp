#include "basis/basis.hpp"

#include <algorithm>
#include <cmath>
#include <set>
#include <utility>

namespace levyfbsde::detail {
namespace {

constexpr double kMostDense = 3000;  // functions; the work for each path and step grows with their square
constexpr double kMostLocal = 1e6;

std::string whole(double size) { return size < 1e15 ? text(static_cast<std::int64_t>(size)) : text(size); }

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
                         : (count == 1 ? 0 : (count <= 3 ? 4 : (count <= 12 ? 2 : 1)));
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
  Graph expressions = given && !untraced ? *given->graph() : Graph(1 + d);
  if (!given) expressions.outputs = iota(d, 1);
  auto forms = std::make_shared<std::vector<TermForm>>();
  for (int f = 0; choice.kind == Kind::spline && f < count; ++f) {
    TermForm& form = forms->emplace_back(std::vector{f}, 0);
    form.levels_off = problem.superlinear;
    form.intervals = choice.pieces;
    form.name = "a spline of a feature";
  }
  return {
      {problem, std::move(expressions), untraced ? Features::kGiven : 0, given},
      {std::make_shared<Monomials>(count, degree), forms, choice.kind == Kind::local ? choice.pieces : 0}};
}

std::string describe_terms(const Model& model) {
  std::set<std::size_t> used;
  for (const Slice& slice : std::span(model.slices).first(model.steps())) {
    const auto* space = dynamic_cast<const SmoothSpace*>(slice.space.get());
    if (space == nullptr) return "a polynomial on each cell";
    for (const SplineTerm& term : space->terms()) used.insert(space->number(term));
  }
  std::vector<std::pair<std::string, int>> counts;
  if (const std::size_t size = model.basis.monomials->size(); size > 1)
    counts.emplace_back(text(size, " monomials"), 1);
  for (const std::size_t i : used) {
    const std::string& name = (*model.basis.forms)[i].name;
    if (counts.empty() || counts.back().first != name) counts.emplace_back(name, 0);
    ++counts.back().second;
  }
  std::string result;
  for (const auto& [name, count] : counts)
    result += text(result.empty() ? "" : "; ", name, count > 1 ? text(" (", count, " of them)") : "");
  return result.empty() ? "a constant" : result;
}

}  // namespace levyfbsde::detail
