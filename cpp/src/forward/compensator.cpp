#include "forward/compensator.hpp"

#include <algorithm>
#include <cmath>
#include <map>
#include <numeric>

#include "functions/separation.hpp"
#include "functions/tape.hpp"
#include "kernels/row_math.hpp"
#include "measures/vector_sizes.hpp"
#include "runtime/parallel.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kReferenceNodes = 1 << 15;  // of a rule over vector sizes that is summed once
constexpr std::size_t kMostNodes = 1024;          // of one that is summed at every step

struct Integral {
  double value = 0;
  double square = 0;
  double rare = 0;  // the part of ∫ |f| that the rarest of the large sizes make up, as a share
};

/// A function of (t, x, e), summed over a rule for some components of e at one (t, x) after another.
class RuleSum {
 public:
  RuleSum(const Function& function, int first, std::span<const int> components, const SizeRule& rule)
      : function_(function),
        rule_(rule),
        rows_(1 + components.size(), rule.masses.size()),
        values_(function.outputs(), rule.masses.size()),
        arguments_(function.inputs(), rows_[0]) {
    for (std::size_t c = 0; c < components.size(); ++c) {
      std::ranges::copy(rule.sizes[c], rows_[1 + c]);
      arguments_[first + components[c]] = rows_[1 + c];
    }
    std::ranges::copy_if(iota(first), std::back_inserter(read_), [&](int i) { return function.reads(i); });
    point_ = Rows(read_.size(), rule.masses.size());
    for (std::size_t r = 0; r < read_.size(); ++r) arguments_[read_[r]] = point_[r];
  }

  /// For each output, at point p of the rows. NaN where the function refuses.
  std::vector<Integral> at(const double* const* point, std::size_t p) {
    const std::size_t n = rule_.masses.size();
    checkpoint();
    for (std::size_t r = 0; r < read_.size(); ++r) fill(point_[r], n, point[read_[r]][p]);
    std::vector<Integral> integrals(values_.size());
    if (n > 0 && !function_.attempt(arguments_.data(), values_.from(), n))
      return {values_.size(), {NAN, NAN}};
    const std::size_t last = outermost();
    for (std::size_t j = 0; j < integrals.size() && n > 0; ++j) {
      double size = 0;
      for (std::size_t i = 0; i < n; ++i) {
        const double term = rule_.masses[i] * values_[j][i];
        integrals[j].value += term;
        integrals[j].square += term * std::min(std::abs(values_[j][i]), 1e100) * (term < 0 ? -1 : 1);
        size += std::abs(term);
      }
      if (last < n && size > 0) integrals[j].rare = std::abs(rule_.masses[last] * values_[j][last]) / size;
    }
    return integrals;
  }

 private:
  /// The node with the least mass, if that is no atom of the measure but the end of a tail.
  [[nodiscard]] std::size_t outermost() const {
    const auto least = std::ranges::min_element(rule_.masses);
    const bool ends = least != rule_.masses.end() && *least < 1e-12 * std::ranges::max(rule_.masses);
    return ends ? least - rule_.masses.begin() : rule_.masses.size();
  }

  const Function& function_;
  const SizeRule& rule_;
  Rows rows_;
  Rows values_;
  Rows point_;
  std::vector<int> read_;
  std::vector<const double*> arguments_;
};

void require_convergent(const Integral& integral) {
  constexpr double kMaterial = 1e-3;
  require(std::isfinite(integral.value) && integral.rare < kMaterial,
          "jump has no finite integral over the sizes of levy, so it cannot be compensated; make it finite "
          "at every size and let it grow more slowly, use a measure with lighter tails, or set "
          "compensated=False");
}

class CompensatorBuilder {
 public:
  CompensatorBuilder(const JumpTerm& term, const Measure& measure, const TruncatedMeasure& cut,
                     const Probes& probes, double horizon)
      : measure_(measure),
        cut_(cut),
        probes_(probes),
        horizon_(horizon),
        sizes_(vector_sizes(measure)),
        first_(term.change->inputs() - term.sizes()),
        composer_(term.change->inputs()),
        separation_(composer_, first_),
        changes_(composer_.call(term.change, composer_.inputs(term.change->inputs()))) {}

  FunctionPtr build() {
    Expressions separable(changes_.size());
    std::map<std::vector<int>, std::vector<int>> others;  // outputs, by the components of e that they read
    for (int m = 0; m < std::ssize(changes_); ++m) {
      if (const auto products = separation_.of(changes_[m])) {
        for (const auto& [outer, inner] : *products) separable[m] += outer * integral_of(inner);
      } else {
        others[components_of(*composer_.compile("jump", {changes_[m]}))].push_back(m);
      }
    }
    Composer result(first_);
    Expressions arguments = result.inputs(first_);
    arguments.resize(composer_.graph.inputs());
    Expressions sums = result.call(composer_.compile("jump", separable), arguments);
    for (const auto& [components, outputs] : others) {
      Expressions own;
      for (const int m : outputs) own.push_back(changes_[m]);
      const FunctionPtr function = composer_.compile("jump", own);
      const bool kinked = function->graph() != nullptr && std::ranges::any_of(own, [&](const Expression& c) {
                            return separation_.has_moving_kink(c);
                          });
      const SizeRule rule = shortest_rule(*function, components, kinked);
      for (std::size_t i = 0; i < rule.masses.size(); ++i) {
        for (std::size_t c = 0; c < components.size(); ++c)
          arguments[first_ + components[c]] = rule.sizes[c][i];
        const Expressions values = result.call(function, arguments);
        for (std::size_t o = 0; o < outputs.size(); ++o) sums[outputs[o]] += values[o] * rule.masses[i];
      }
    }
    return result.compile("jump", sums);
  }

 private:
  [[nodiscard]] std::vector<int> components_of(const Function& function) const {
    std::vector<int> components = iota(function.inputs() - first_);
    std::erase_if(components, [&](int c) { return !function.reads(first_ + c); });
    return components;
  }

  /// The kept terms, refined for a function of (t, x, e) at the first probe if sizes are scalar.
  [[nodiscard]] SizeRule term_rule(const FunctionPtr& function) const {
    Composer composer(1);
    Expressions arguments(first_ + 1, composer.input(0));
    for (int i = 0; i < first_; ++i) arguments[i] = probes_.points()[i][0];
    const FunctionPtr rho = sizes_ != nullptr || !function
                                ? nullptr
                                : composer.compile("jump", {composer.call(function, arguments)[0]});
    return size_rule(cut_.series->quadrature(Part::kept, rho.get()));
  }

  /// Of infinitely many jumps, c(t, x, 0) is 0. So each φ may lose its value at 0, which keeps a sum of
  /// integrals from cancelling.
  double integral_of(const Expression& inner) {
    const double mass = is_finite(measure_) ? measure_.kept(cut_.truncation, 0) : 0;
    if (inner.constant()) return inner.offset * mass;
    const auto [known, fresh] = integrals_.try_emplace(inner.node);
    if (fresh && inner.node < composer_.graph.inputs()) {
      known->second =
          cut_.series->compensator() * (sizes_ != nullptr ? sizes_->mean[inner.node - first_] : 1);
    } else if (fresh) {
      const Expression bare(&composer_, inner.node);
      const Rows origin(2, 1);
      const std::vector<const double*> zeros(composer_.graph.inputs(), origin[0]);
      if (mass == 0) composer_.compile("jump", {bare})->evaluate(zeros.data(), origin.from(1), 1);
      const FunctionPtr function =
          composer_.compile("jump", {bare - (std::isfinite(origin[1][0]) ? origin[1][0] : 0)});
      const std::vector<int> components = components_of(*function);
      const SizeRule terms = term_rule(function);
      const SizeRule rule = sizes_ != nullptr ? sizes_->rule(terms, components, kReferenceNodes) : terms;
      const Integral integral = RuleSum(*function, first_, components, rule).at(nullptr, 0)[0];
      require_convergent(integral);
      known->second = integral.value;
    }
    return (inner.scale * known->second) + (inner.offset * mass);
  }

  /// A kink that moves with x may lie where no probe does, so it gets the longest rule.
  SizeRule shortest_rule(const Function& function, const std::vector<int>& components, bool kinked) const {
    constexpr double kTolerance = 1e-6;  // of the deviation that the jumps give over the horizon
    constexpr double kLeastAccuracy = 1e-3;
    const SizeRule terms = term_rule(FunctionPtr(FunctionPtr(), &function));
    const SizeRule whole = sizes_ != nullptr ? sizes_->rule(terms, components, kReferenceNodes) : terms;
    std::vector<std::vector<Integral>> exact;
    RuleSum reference(function, first_, components, whole);
    for (std::size_t p = 0; p < probes_.size(); ++p) exact.push_back(reference.at(probes_.points(), p));
    std::ranges::for_each(exact[0], require_convergent);
    const auto within = [&](const SizeRule& rule, double tolerance) {
      RuleSum sum(function, first_, components, rule);
      for (std::size_t p = 0; p < probes_.size(); ++p) {
        for (std::size_t j = 0; const Integral& own : sum.at(probes_.points(), p)) {
          const auto& [value, square, rare] = exact[p][j++];
          // With a heavy tail the second moment is no scale, and the integral itself is one.
          const double scale =
              std::isfinite(measure_.moment(2)) ? std::sqrt(square / horizon_) : std::abs(value);
          if (std::isfinite(value) && !(std::abs(own.value - value) <= tolerance * scale)) return false;
        }
      }
      return true;
    };
    for (std::size_t nodes = 4; !kinked && nodes <= (sizes_ != nullptr ? kMostNodes : 32);
         nodes += nodes / (nodes < 8 ? 2 : 3)) {
      SizeRule rule = sizes_ != nullptr ? sizes_->rule(terms, components, nodes) : gauss_rule(terms, nodes);
      if (within(rule, kTolerance)) return rule;
    }
    if (sizes_ == nullptr) return whole;
    SizeRule rule = sizes_->rule(terms, components, kMostNodes);
    require(
        within(rule, kLeastAccuracy), "no rule of ", kMostNodes, " nodes integrates jump over ",
        components.size(),
        " components of the sizes, as its compensator needs; write it, in operations that trace, as a sum of "
        "products of a function of (t, x) and a function of e, or set compensated=False");
    return rule;
  }

  const Measure& measure_;
  const TruncatedMeasure& cut_;
  const Probes& probes_;
  double horizon_;
  const VectorSizes* sizes_;
  int first_;  // the place of e among the inputs
  Composer composer_;
  Separation separation_;
  Expressions changes_;
  std::map<int, double> integrals_;  // by node
};

}  // namespace

FunctionPtr compensator(const JumpTerm& term, const Measure& measure, const TruncatedMeasure& cut,
                        const Probes& probes, double horizon) {
  return CompensatorBuilder(term, measure, cut, probes, horizon).build();
}

}  // namespace levyfbsde::detail
