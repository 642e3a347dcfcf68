#include "regression/smooth.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <numeric>
#include <utility>

#include "kernels/row_math.hpp"
#include "numerics/linear_algebra.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {
namespace {

/// The prior's precision for what a monomial beyond the second degree reaches in its box, where the response
/// has variance 1.
constexpr double kMonomialPrior = 0.3;

Scale read_scale(Reader& reader) { return {reader.real(), reader.real(), reader.real(), reader.real()}; }

void write_scales(const std::vector<Scale>& scales, Writer& writer) {
  for (const Scale& scale : scales) {
    for (const double value : {scale.centre, scale.inverse, scale.low, scale.high}) writer.number(value);
  }
}

}  // namespace

SmoothSpace::SmoothSpace(MonomialsPtr monomials, std::vector<Scale> scales, TermForms forms,
                         std::vector<SplineTerm> terms)
    : monomials_(std::move(monomials)),
      scales_(std::move(scales)),
      forms_(std::move(forms)),
      terms_(std::move(terms)),
      starts_{monomials_->size()},
      columns_(monomials_->size()) {
  if (monomials_->size() == 1) scales_.clear();
  for (int t = 0; t < std::ssize(terms_); ++t) {
    starts_.push_back(starts_.back() + terms_[t].length());
    columns_ += terms_[t].columns();
    members_ += terms_[t].form().weights.size();
    for (const std::vector<int>& axis : terms_[t].form().axes) {
      for (int member = 0; member < std::ssize(axis); ++member) readers_.push_back({axis[member], t, member});
    }
  }
  std::ranges::sort(readers_);
}

void SmoothSpace::write(Writer& writer) const {
  writer.number(Kind::terms);
  write_scales(scales_, writer);
  writer.number(terms_.size());
  for (const SplineTerm& term : terms_) {
    writer.number(number(term));
    writer.list(term.knots());
    write_scales(term.scales(), writer);
  }
}

SpacePtr SmoothSpace::read(Kind kind, MonomialsPtr monomials, TermForms forms, Reader& reader) {
  std::vector<Scale> scales(kind == Kind::splines || monomials->size() > 1 ? monomials->features() : 0);
  for (Scale& scale : scales) scale = read_scale(reader);
  std::vector<SplineTerm> terms;
  for (std::size_t count = reader.length(); count > 0; --count) {
    Reader::expect(!forms->empty());
    const TermForm& form = (*forms)[reader.whole(forms->size() - 1)];
    std::vector<double> knots = reader.reals();
    Reader::expect(knots.size() >= 2 &&
                   std::ranges::adjacent_find(knots, std::greater_equal{}) == knots.end());
    std::vector<Scale> own;
    for (const std::vector<int>& axis : form.axes)
      own.push_back(kind == Kind::splines ? scales[axis.at(0)] : read_scale(reader));
    terms.emplace_back(form, std::move(own), std::move(knots));
  }
  return std::make_shared<SmoothSpace>(std::move(monomials), std::move(scales), std::move(forms),
                                       std::move(terms));
}

void SmoothSpace::evaluate(const Coefficients& function, const double* const* u, double* value,
                           double* const* gradient, std::size_t n, Workspace& workspace) const {
  if (monomials_->size() > 1) {
    kernels<RegressionKernels>().polynomial(
        monomials_->view(scales_.data()), function.data(), u, value, gradient,
        workspace.flat(kPad * (monomials_->size() + (2 * scales_.size()))), n);
  } else {
    fill(value, n, function[0]);
    for (int f = 0; gradient != nullptr && f < monomials_->features(); ++f) fill(gradient[f], n, 0);
  }
  for (std::size_t t = 0; t < terms_.size(); ++t) {
    for (std::size_t member = 0; member < terms_[t].form().weights.size(); ++member)
      terms_[t].add_member(member, function.data() + starts_[t], u, value, gradient, n, workspace);
  }
}

void SmoothSpace::evaluate_all(std::span<const Coefficients* const> functions, const double* const* u,
                               double* const* values, std::size_t n, Workspace& workspace) const {
  if (functions.size() == 1 || monomials_->size() > 1)
    return Space::evaluate_all(functions, u, values, n, workspace);
  for (std::size_t i = 0; i < functions.size(); ++i) fill(values[i], n, functions[i]->front());
  for (std::size_t t = 0; t < terms_.size(); ++t)
    terms_[t].add_all(functions, starts_[t], u, values, n, workspace);
}

bool SmoothSpace::evaluate_part(const Coefficients& function, const double* const* u,
                                std::span<const int> features, double* value, std::size_t n,
                                Workspace& workspace) const {
  auto& members = workspace.members;
  members.clear();
  for (const int feature : features) {
    auto reader = std::ranges::lower_bound(readers_, std::array{feature, 0, 0});
    for (; reader != readers_.end() && (*reader)[0] == feature; ++reader)
      members.emplace_back((*reader)[1], (*reader)[2]);
  }
  std::ranges::sort(members);
  members.erase(std::ranges::unique(members).begin(), members.end());
  if (monomials_->size() > 1 || members.size() == members_)
    return Space::evaluate_part(function, u, features, value, n, workspace);
  fill(value, n, 0);
  for (const auto& [t, member] : members)
    terms_[t].add_member(member, function.data() + starts_[t], u, value, nullptr, n, workspace);
  return true;
}

Coefficients SmoothSpace::without(Coefficients function,
                                  const std::function<bool(const TermForm&)>& drops) const {
  for (std::size_t t = 0; t < terms_.size(); ++t) {
    if (drops(terms_[t].form())) std::fill_n(&function[starts_[t]], terms_[t].length(), 0.0);
  }
  return function;
}

std::vector<double> SmoothSpace::profile(const Coefficients& function, const TermForm& form,
                                         const std::vector<double>& values) const {
  std::vector<double> result;
  for (std::size_t t = 0; t < terms_.size(); ++t) {
    const TermForm& own = terms_[t].form();
    if (own.axes[0] != form.axes[0]) continue;
    result.resize(values.size());
    const double size =
        std::sqrt(std::inner_product(own.weights.begin(), own.weights.end(), own.weights.begin(), 0.0));
    for (std::size_t i = 0; i < values.size(); ++i)
      result[i] += size * terms_[t].profile(function.data() + starts_[t], values[i]);
  }
  return result;
}

NormalSums SmoothSpace::moments(std::size_t responses) const {
  return banded() ? terms_[0].cell_moments(responses) : NormalSums(1, columns_, responses);
}

/// A row for each column. Points outside the polynomial's box are left out: a few would outweigh all others.
double* const* SmoothSpace::design(const double* const* u, std::size_t n, Workspace& workspace) const {
  std::size_t spare = scales_.size();
  for (const SplineTerm& term : terms_) spare = std::max(spare, term.spare_rows());
  double* const* rows = workspace.rows(columns_ + spare);
  double* const* w = rows + columns_;
  const bool boxed = !monomials_->linear();
  double* kept = rows[0];
  fill(kept, n, 1);
  for (std::size_t f = 0; f < scales_.size(); ++f) {
    const auto [centre, inverse, low, high] = scales_[f];
    double* row = w[f];
    combine(row, n, {{inverse, u[f]}}, -centre * inverse);
    for (std::size_t p = 0; boxed && p < n; ++p) kept[p] = row[p] < low || row[p] > high ? 0 : kept[p];
  }
  for (std::size_t m = 1; m < monomials_->size(); ++m) {
    combine(rows[m], n, {{1, rows[(*monomials_)[m].parent], w[(*monomials_)[m].feature]}});
  }
  std::size_t first = monomials_->size();
  for (const SplineTerm& term : terms_) {
    const std::span own(rows + first, term.columns());
    for (double* row : own) fill(row, n, 0);
    term.add_design(u, own.data(), w, workspace.cells(), n);
    for (std::size_t j = 0; boxed && j < own.size(); ++j) combine(own[j], n, {{1, own[j], kept}});
    first += own.size();
  }
  return rows;
}

void SmoothSpace::accumulate(const double* const* u, const double* const* responses, bool gram, std::size_t n,
                             NormalSums& moments, Workspace& workspace) const {
  if (banded()) return terms_[0].accumulate_cells(u, responses, gram, n, moments, workspace);
  if (!gram && monomials_->size() == 1) {
    double* out = moments.sums.data() + (columns_ * columns_);
    for (const double* response : std::span(responses, moments.responses)) {
      *out++ += arithmetic().sum(response, n);
      for (const SplineTerm& term : terms_)
        term.add_products(u, response, std::exchange(out, out + term.columns()), n, workspace);
    }
    return;
  }
  double* const* rows = design(u, n, workspace);
  auto& left = workspace.pointers;
  left.assign(rows, rows + (gram ? columns_ : 0));
  left.insert(left.end(), responses, responses + moments.responses);
  double* out = moments.sums.data() + (gram ? 0 : columns_ * columns_);
  constexpr std::size_t kRows = 96;  // at a time, since thousands of them take seconds
  for (std::size_t top = 0; top < left.size(); top += kRows, checkpoint()) {
    const std::size_t count = std::min(kRows, left.size() - top);
    const std::size_t width = gram && top > 0 ? std::min(top + count, columns_) : columns_;
    arithmetic().add_products(&left[top], count, rows, width, gram && top == 0, out + (top * columns_),
                              columns_, n);
  }
}

std::vector<double> SmoothSpace::equations(const NormalSums& moments, std::size_t count, double noise) const {
  std::vector<double> system((columns_ + count) * columns_);
  if (banded()) {
    terms_[0].assemble_cells(moments, count, system, columns_);
  } else {
    std::copy_n(moments.row(0, 0), system.size(), system.begin());
  }
  std::vector<double> greatest(monomials_->size(), 1);
  for (std::size_t m = 1; m < monomials_->size(); ++m) {
    const auto [parent, f] = (*monomials_)[m];
    greatest[m] = greatest[parent] * std::max(scales_[f].high, -scales_[f].low);
    if ((*monomials_)[parent].parent != 0)
      system[(m * columns_) + m] += noise * kMonomialPrior * greatest[m] * greatest[m];
  }
  std::size_t first = monomials_->size();
  for (const SplineTerm& term : terms_) {
    term.penalise(noise, system.data() + (first * (columns_ + 1)), columns_);
    first += term.columns();
  }
  return system;
}

std::vector<Coefficients> SmoothSpace::solve(const NormalSums& moments, std::size_t count,
                                             ResponseNoise noise) const {
  std::vector<double> system = equations(moments, count, noise.share);
  solve_normal_equations(system, columns_);
  if (banded() && terms_[0].form().axes.size() == 1 && !noise.variances.empty())
    terms_[0].smooth(system, count, noise.variances);
  std::vector<Coefficients> functions;
  for (std::size_t r = 0; r < count; ++r) {
    const double* weights = system.data() + ((columns_ + r) * columns_);
    Coefficients& function = functions.emplace_back(weights, weights + monomials_->size());
    weights += monomials_->size();
    for (const SplineTerm& term : terms_) {
      term.expand(weights, function);
      weights += term.columns();
    }
  }
  return functions;
}

}  // namespace levyfbsde::detail
