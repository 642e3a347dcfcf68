#include "forward/flows/compensator.hpp"

#include <algorithm>
#include <cmath>
#include <map>
#include <optional>

#include "forward/flows/rule_sum.hpp"
#include "functions/interpolation.hpp"
#include "functions/separation.hpp"
#include "measures/vector_sizes.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kReferenceNodes = 1 << 15;  // of a rule over vector sizes that is summed once
constexpr std::size_t kFewNodes = 5;              // they cost no more than a table
constexpr std::size_t kMostNodes = 1024;          // of one that is summed at every step
constexpr double kTolerance = 1e-6;               // of the deviation that the jumps give over the horizon
// A kink in e lies between the nodes of the measure's own rule, which is then no better than this.
constexpr double kKinkTolerance = 1e-3;

void require_convergent(const RuleIntegral& integral) {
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
        has_variance_(std::isfinite(measure.moment(2))),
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
        others[size_components(*composer_.compile("jump", {changes_[m]}), first_)].push_back(m);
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
      const SizeRule terms = term_rule(function);
      const SizeRule whole = sizes_ != nullptr ? sizes_->rule(terms, components, kReferenceNodes) : terms;
      RuleSum reference(*function, first_, components, whole);
      std::ranges::for_each(reference.at(probes_.points(), 0), require_convergent);
      const SizeRule rule = shortest_rule(*function, components, terms, reference, kinked);
      std::optional<Expressions> values;
      if (rule.masses.size() > kFewNodes && whole.masses.size() <= kMostNodes)
        values = tabulated(result, *function, reference, kinked ? kKinkTolerance : kTolerance);
      if (!values) values = summed(result, function, components, rule);
      for (std::size_t o = 0; o < outputs.size(); ++o) sums[outputs[o]] = (*values)[o];
    }
    return result.compile("jump", sums);
  }

 private:
  /// The kept terms, refined for a function of (t, x, e) at the first probe if sizes are scalar.
  [[nodiscard]] SizeRule term_rule(const FunctionPtr& function) const {
    const FunctionPtr rho = sizes_ != nullptr ? nullptr : along_size(function, probes_.points(), 1, false);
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
      const std::vector<int> components = size_components(*function, first_);
      const SizeRule terms = term_rule(function);
      const SizeRule rule = sizes_ != nullptr ? sizes_->rule(terms, components, kReferenceNodes) : terms;
      const RuleIntegral integral = RuleSum(*function, first_, components, rule).at(nullptr, 0)[0];
      require_convergent(integral);
      known->second = integral.value;
    }
    return (inner.scale * known->second) + (inner.offset * mass);
  }

  /// With a heavy tail the second moment is no scale, and the integral itself is one.
  [[nodiscard]] bool agrees(double value, const RuleIntegral& exact, double tolerance) const {
    return std::abs(value - exact.value) <=
           tolerance * (has_variance_ ? std::sqrt(exact.square / horizon_) : std::abs(exact.value));
  }

  /// A function of one component, as a spline in arsinh of its distance from x0, which reaches as far as any
  /// path. Nothing unless that agrees with the rule between all its knots.
  std::optional<Expressions> tabulated(Composer& result, const Function& function, RuleSum& reference,
                                       double tolerance) const {
    constexpr int kCells = 512;  // on each side
    constexpr double kReach = 16;
    std::vector<int> read = iota(first_);
    std::erase_if(read, [&](int i) { return !function.reads(i); });
    if (read.size() != 1 || read[0] == 0) return std::nullopt;
    const double centre = probes_.points()[read[0]][0];
    const double spread = probes_.spread(read[0] - 1);
    const auto at = [&](double u) {
      const double x = centre + (spread * std::sinh(u));
      return reference.at(std::vector<const double*>(first_, &x).data(), 0);
    };
    std::vector<double> knots;
    Matrix values(function.outputs());  // over cosh u, so that they stay bounded if c grows like x
    for (int k = -kCells; k <= kCells; ++k) {
      const double u = knots.emplace_back(kReach * k / kCells);
      for (std::size_t o = 0; const RuleIntegral& integral : at(u)) {
        if (!std::isfinite(values[o++].emplace_back(integral.value / std::cosh(u)))) return std::nullopt;
      }
    }
    std::vector<PiecewisePtr> splines;
    for (const std::vector<double>& own : values) splines.push_back(interpolate({}, knots, own, "cubic"));
    const std::vector<RuleIntegral> usual = at(0);
    for (std::size_t k = 1; k < knots.size(); ++k) {
      const double u = (knots[k - 1] + knots[k]) / 2;
      for (std::size_t o = 0; RuleIntegral exact : at(u)) {
        exact.square += usual[o].square;
        if (!agrees((*splines[o++])(0, u) * std::cosh(u), exact, tolerance)) return std::nullopt;
      }
    }
    const Expression z = (result.input(read[0]) - centre) / spread;
    const Expression cosh = sqrt((z * z) + 1.0);
    const int u = result.node(apply(Op::copysign, apply(Op::log, apply(Op::absolute, z) + cosh), z));
    Expressions integrals;
    for (const PiecewisePtr& spline : splines)
      integrals.push_back(Expression(&result, result.graph.add(*spline, result.graph.constant(0), u)) * cosh);
    return integrals;
  }

  Expressions summed(Composer& result, const FunctionPtr& function, const std::vector<int>& components,
                     const SizeRule& rule) const {
    Expressions arguments = result.inputs(first_);
    arguments.resize(function->inputs());
    Expressions sums(function->outputs());
    for (std::size_t i = 0; i < rule.masses.size(); ++i) {
      for (std::size_t c = 0; c < components.size(); ++c)
        arguments[first_ + components[c]] = rule.sizes[c][i];
      for (std::size_t o = 0; const Expression& value : result.call(function, arguments))
        sums[o++] += value * rule.masses[i];
    }
    return sums;
  }

  /// A kink that moves with x may lie where no probe does, so it gets the longest rule.
  SizeRule shortest_rule(const Function& function, const std::vector<int>& components, const SizeRule& terms,
                         RuleSum& reference, bool kinked) const {
    constexpr std::size_t kMostGaussNodes = 32;
    std::vector<std::vector<RuleIntegral>> exact(probes_.size());
    for (std::size_t p = 0; p < probes_.size(); ++p) exact[p] = reference.at(probes_.points(), p);
    const auto within = [&](const SizeRule& rule, double tolerance) {
      RuleSum sum(function, first_, components, rule);
      for (std::size_t p = 0; p < probes_.size(); ++p) {
        for (std::size_t j = 0; const RuleIntegral& own : sum.at(probes_.points(), p)) {
          if (const RuleIntegral& known = exact[p][j++];
              std::isfinite(known.value) && !agrees(own.value, known, tolerance))
            return false;
        }
      }
      return true;
    };
    const std::size_t most = sizes_ != nullptr ? kMostNodes : kMostGaussNodes;
    for (std::size_t nodes = 3; !kinked && nodes <= most; nodes += nodes / 3) {
      SizeRule rule = sizes_ != nullptr ? sizes_->rule(terms, components, nodes) : gauss_rule(terms, nodes);
      if (within(rule, kTolerance)) return rule;
    }
    if (sizes_ == nullptr) return terms;
    SizeRule rule = sizes_->rule(terms, components, kMostNodes);
    require(
        within(rule, kKinkTolerance), "no rule of ", kMostNodes, " nodes integrates jump over ",
        components.size(),
        " components of the sizes, as its compensator needs; write it, in operations that trace, as a sum of "
        "products of a function of (t, x) and a function of e, or set compensated=False");
    return rule;
  }

  const Measure& measure_;
  const TruncatedMeasure& cut_;
  const Probes& probes_;
  double horizon_;
  bool has_variance_;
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
