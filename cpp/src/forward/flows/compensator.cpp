#include "forward/flows/compensator.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <map>
#include <numeric>
#include <optional>
#include <set>

#include "forward/flows/integral_table.hpp"
#include "forward/flows/rule_sum.hpp"
#include "functions/separation.hpp"
#include "kernels/row_math.hpp"
#include "measures/vector_sizes.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

using Roughness = Separation::Roughness;
using Exact = std::vector<std::vector<RuleIntegral>>;  // by probe and output

constexpr std::size_t kReferenceNodes = 1 << 15;  // of a rule over vector sizes that is summed once
constexpr std::size_t kFewNodes = 5;              // they cost no more than a table
constexpr std::size_t kMostNodes = 1024;          // of one that is summed at every step
// Of the deviation that the jumps give over the horizon, before the fineness: for a rule at every step, and
// for a smooth integral that is taken once.
constexpr double kTolerance = 1e-6;
constexpr double kOnceTolerance = 1e-9;
constexpr double kKinkTolerance = 1e-3;  // for the longest rule at every step
// Into which scalar sizes are cut for a kink or a step that may lie anywhere. A kink costs the square of a
// cell's share, and a step about a twentieth of it, with a sign that changes from node to node.
constexpr std::size_t kCellsAtKink = 128;
constexpr std::size_t kCellsAtEveryStep = 64;

void require_convergent(bool converges) {
  require(converges,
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
        fineness_(rule_fineness(measure, cut, horizon)),
        has_variance_(std::isfinite(measure.moment(2))),
        sizes_(vector_sizes(measure)),
        first_(term.change->inputs() - term.sizes()),
        composer_(term.change->inputs()),
        separation_(composer_, first_),
        changes_(composer_.call(term.change, composer_.inputs(term.change->inputs()))) {}

  Compensator build() {
    Expressions separable(changes_.size());
    std::map<std::vector<int>, std::vector<int>> others;  // outputs, by the components of e that they read
    for (int m = 0; m < std::ssize(changes_); ++m) {
      if (const auto products = separation_.of(changes_[m])) {
        for (const auto& [outer, inner] : *products) separable[m] += outer * integral_of(inner);
      } else if (const std::optional<Expression> sum = by_parameters(changes_[m])) {
        separable[m] = *sum;
      } else {
        others[size_components(*composer_.compile("jump", {changes_[m]}), first_)].push_back(m);
      }
    }
    Composer result(first_);
    Expressions arguments = result.inputs(first_);
    arguments.resize(composer_.graph.inputs());
    Expressions sums = result.call(composer_.compile("jump", separable), arguments);
    for (const auto& [components, outputs] : others) {
      const Expressions values =
          joint_integral(result, transformed(outputs, [&](int m) { return changes_[m]; }), components);
      for (std::size_t o = 0; o < outputs.size(); ++o) sums[outputs[o]] = values[o];
    }
    return {result.compile("jump", sums), accuracy_, rough_};
  }

 private:
  /// From a table if they read one of t and x, and else from a sum at every step.
  Expressions joint_integral(Composer& result, const Expressions& own, const std::vector<int>& components) {
    const FunctionPtr function = composer_.compile("jump", own);
    Roughness roughness = Roughness::smooth;
    for (const Expression& change : own) roughness = std::max(roughness, separation_.roughness(change, true));
    const SizeRule terms = term_rule(function);
    const SizeRule whole =
        sizes_ != nullptr ? vector_rule(terms, components, roughness, kReferenceNodes) : terms;
    RuleSum reference(*function, first_, components, whole);
    require_integrable(*function, components, reference, probes_.points());
    Exact exact(probes_.size());
    for (std::size_t p = 0; p < probes_.size(); ++p) exact[p] = reference.at(probes_.points(), p);
    const std::optional<SizeRule> rule =
        roughness == Roughness::smooth ? shortest_rule(*function, components, terms, exact) : std::nullopt;
    accuracy_ = tolerance_;
    rough_ = rough_ || !rule;
    const std::vector<int> read = state_inputs(*function);
    if (read.size() == 1 && (!rule || rule->masses.size() > kFewNodes)) {
      if (auto values =
              tabulated(result, result.input(read[0]), probes_.points()[read[0]], function, roughness))
        return *values;
    }
    if (rule) return summed(result, function, components, *rule);
    if (sizes_ == nullptr) {
      if (roughness == Roughness::smooth) return summed(result, function, components, terms);
      const std::size_t cells = roughness == Roughness::step ? kCellsAtEveryStep : kCellsAtEveryStep / 4;
      return summed(result, function, components,
                    divided_rule(*cut_.series, terms, fineness_ * cells, along(function).get()));
    }
    const SizeRule longest = vector_rule(terms, components, roughness, kMostNodes);
    require(
        agrees(*function, components, longest, exact, kKinkTolerance), "no rule of ", kMostNodes,
        " nodes integrates jump over ", components.size(),
        " components of the sizes, as its compensator needs; write it, in operations that trace, as a sum of "
        "products of a function of (t, x) and a function of e, or set compensated=False");
    return summed(result, function, components, longest);
  }

  /// One component has a fixed rule that is ordinarily long enough for a kink.
  [[nodiscard]] bool scatters(const std::vector<int>& components, Roughness roughness) const {
    return roughness > (components.size() > 1 || fineness_ > 1 ? Roughness::smooth : Roughness::kink);
  }

  [[nodiscard]] SizeRule vector_rule(const SizeRule& terms, const std::vector<int>& components,
                                     Roughness roughness, std::size_t most) const {
    return scatters(components, roughness) ? sizes_->scattered(terms, components, fineness_ * most)
                                           : sizes_->rule(terms, components, most);
  }

  [[nodiscard]] std::vector<int> state_inputs(const Function& function) const {
    std::vector<int> read = iota(first_);
    std::erase_if(read, [&](int i) { return !function.reads(i); });
    return read;
  }

  /// Under a moving kink or step, for a sum of products f(t, x) φ(u(t, x), e). Each φ gets a table in u.
  std::optional<Expression> by_parameters(const Expression& change) {
    const FunctionPtr whole = composer_.compile("jump", {change});
    if (whole->graph() == nullptr || state_inputs(*whole).size() < 2 ||
        separation_.roughness(change, true) == Roughness::smooth)
      return std::nullopt;
    Expression sum;
    for (const auto& [outer, inner] :
         Separation(composer_, first_, true).of(change).value_or(Separation::Sum())) {
      const std::set<int> parameters = separation_.parameters(inner);
      if (parameters.size() > 1) return std::nullopt;
      if (parameters.empty()) {
        sum += outer * integral_of(inner);
        continue;
      }
      const Expression parameter(&composer_, *parameters.begin());
      const Rows values(1, probes_.size());
      std::vector points(probes_.points(), probes_.points() + first_);
      points.resize(composer_.graph.inputs(), points[0]);
      if (!composer_.compile("jump", {parameter})->attempt(points.data(), values.from(), probes_.size()))
        return std::nullopt;
      const auto table = tabulated(composer_, parameter, values[0], of_parameter(inner, parameter.node),
                                   separation_.roughness(inner, true));
      if (!table) return std::nullopt;
      sum += outer * (*table)[0];
      rough_ = true;
    }
    return sum;
  }

  /// φ as a function of (t, x, e) that reads its parameter in the place of t. It loses its value at e = 0 as
  /// in `integral_of`.
  FunctionPtr of_parameter(const Expression& inner, int parameter) {
    const int root = composer_.node(inner);
    const Graph& graph = composer_.graph;
    Graph own(graph.inputs());
    const std::vector<int> uses = graph.uses(std::array{root});
    std::vector<int> copies = iota(root + 1);
    for (int node = 0; node <= root; ++node) {
      if (uses[node] > 0 && (node == parameter || node >= graph.inputs()))
        copies[node] = node == parameter ? 0 : own.copy(graph[node], copies);
    }
    own.outputs = {copies[root]};
    Composer composer(graph.inputs());
    Expressions arguments = composer.inputs(graph.inputs());
    const Expression value = composer.call(own, arguments)[0];
    std::fill(arguments.begin() + first_, arguments.end(), 0);
    return composer.compile("jump", {is_finite(measure_) ? value : value - composer.call(own, arguments)[0]});
  }

  [[nodiscard]] FunctionPtr along(const FunctionPtr& function) const {
    return sizes_ != nullptr ? nullptr : along_size(function, probes_.points(), 1, false);
  }

  /// At the first point. The far tails of a tabulated law are beyond any rule, and must add less than the
  /// rest.
  void require_integrable(const Function& function, const std::vector<int>& components, RuleSum& sum,
                          const double* const* point) const {
    constexpr double kMaterial = 1e-3;
    const SizeRule tails = far_tails(measure_, components);
    RuleSum beyond(function, first_, components, tails);
    beyond.at(point, 0);
    for (std::size_t o = 0; const RuleIntegral& integral : sum.at(point, 0)) {
      double far = 0;
      for (std::size_t i = 0; i < tails.masses.size(); ++i)
        far += std::isfinite(beyond.values(o)[i]) ? tails.masses[i] * std::abs(beyond.values(o)[i]) : 0;
      require_convergent(std::isfinite(integral.value) && integral.rare < kMaterial &&
                         (far <= integral.size || integral.size == 0));
      ++o;
    }
  }

  /// The kept terms, refined for a function of (t, x, e) at the first probe if sizes are scalar.
  [[nodiscard]] SizeRule term_rule(const FunctionPtr& function) const {
    return size_rule(cut_.series->quadrature(Part::kept, along(function).get()));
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
      RuleSum sum(*function, first_, components, rule);
      require_integrable(*function, components, sum, nullptr);
      known->second = sum.at(nullptr, 0)[0].value;
      const Roughness roughness = sizes_ != nullptr ? separation_.roughness(bare, false) : Roughness::smooth;
      rough_ = rough_ || roughness != Roughness::smooth;
      if (scatters(components, roughness)) {
        const auto [even, unknown] = scattered_.try_emplace(components);
        if (unknown) even->second = sizes_->scattered(terms, components, fineness_ * kScatteredNodes);
        known->second = RuleSum(*function, first_, components, even->second).at(nullptr, 0)[0].value;
      }
    }
    return (inner.scale * known->second) + (inner.offset * mass);
  }

  [[nodiscard]] double scale_of(const RuleIntegral& exact) const {
    return drift_scale(exact, has_variance_, horizon_);
  }

  /// Of a function that reads one input, which is `argument` and has these values at the probes.
  std::optional<Expressions> tabulated(Composer& composer, const Expression& argument, const double* probed,
                                       const FunctionPtr& function, Roughness roughness) const {
    const double centre = probed[0];
    double spread = 0;
    for (std::size_t p = 0; p < probes_.size(); ++p)
      spread += std::abs(probed[p] - centre) / static_cast<double>(probes_.size());
    if (!std::isnormal(spread)) return std::nullopt;
    const std::vector<const double*> origin(first_, &centre);
    const std::vector<int> components = size_components(*function, first_);
    const FunctionPtr rho = sizes_ != nullptr ? nullptr : along_size(function, origin.data(), 1, false);
    SizeRule rule = size_rule(cut_.series->quadrature(Part::kept, rho.get()));
    if (sizes_ != nullptr) {
      rule = vector_rule(rule, components, roughness, kReferenceNodes);
    } else if (roughness != Roughness::smooth) {
      rule =
          divided_rule(*cut_.series, rule,
                       fineness_ * (roughness == Roughness::step ? kCellsAtStep : kCellsAtKink), rho.get());
    }
    // A few atoms are summed exactly, with the ties that a table would blur.
    if (roughness != Roughness::smooth && rule.masses.size() <= 2 * kCellsAtKink) return std::nullopt;
    RuleSum sum(*function, first_, components, rule);
    require_integrable(*function, components, sum, origin.data());
    const std::vector<RuleIntegral> usual = sum.at(origin.data(), 0);
    // At a step the sum itself jumps from node to node, by up to a cell's mass. More than that is an atom.
    // Scattered points err by several times their own mass.
    const std::size_t nodes = rule.masses.size();
    const Rows rows(2, nodes);
    const double cell =
        std::reduce(rule.masses.begin(), rule.masses.end()) / static_cast<double>(fineness_ * kCellsAtStep);
    std::ranges::transform(rule.masses, rows[0],
                           [&](double mass) { return std::min((sizes_ != nullptr ? 16 : 2) * mass, cell); });
    return integral_table(composer, argument, centre, spread, [&](double x) {
      std::vector<TableEntry> entries;
      for (RuleIntegral integral : sum.at(std::vector<const double*>(first_, &x).data(), 0)) {
        integral.square += usual[entries.size()].square;
        double ripple = 0;
        if (roughness == Roughness::step) {
          combine(rows[1], nodes, {{1, rows[0], sum.values(entries.size())}});
          ripple = arithmetic().largest_size(rows[1], nodes);
        }
        entries.push_back({integral.value, (tolerance_ * scale_of(integral)) + ripple});
      }
      return entries;
    });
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

  /// At all probes.
  bool agrees(const Function& function, const std::vector<int>& components, const SizeRule& rule,
              const Exact& exact, double tolerance) const {
    RuleSum sum(function, first_, components, rule);
    for (std::size_t p = 0; p < probes_.size(); ++p) {
      for (std::size_t j = 0; const RuleIntegral& own : sum.at(probes_.points(), p)) {
        if (const RuleIntegral& known = exact[p][j++];
            std::isfinite(known.value) && !(std::abs(own.value - known.value) <= tolerance * scale_of(known)))
          return false;
      }
    }
    return true;
  }

  [[nodiscard]] std::optional<SizeRule> shortest_rule(const Function& function,
                                                      const std::vector<int>& components,
                                                      const SizeRule& terms, const Exact& exact) const {
    constexpr std::size_t kMostGaussNodes = 32;
    const std::size_t most = sizes_ != nullptr ? kMostNodes : kMostGaussNodes;
    for (std::size_t nodes = 3; nodes <= most; nodes += nodes / 3) {
      SizeRule rule = sizes_ != nullptr ? sizes_->rule(terms, components, nodes) : gauss_rule(terms, nodes);
      if (agrees(function, components, rule, exact, tolerance_)) return rule;
    }
    return std::nullopt;
  }

  const Measure& measure_;
  const TruncatedMeasure& cut_;
  const Probes& probes_;
  double horizon_;
  std::size_t fineness_;
  double tolerance_ = kTolerance / std::pow(fineness_, 2);
  double accuracy_ = kOnceTolerance;  // of the smooth integrals so far
  bool rough_ = false;                // whether there are others
  bool has_variance_;
  const VectorSizes* sizes_;
  int first_;  // the place of e among the inputs
  Composer composer_;
  Separation separation_;
  Expressions changes_;
  std::map<std::vector<int>, SizeRule> scattered_;  // by the components
  std::map<int, double> integrals_;                 // by node
};

}  // namespace

Compensator compensator(const JumpTerm& term, const Measure& measure, const TruncatedMeasure& cut,
                        const Probes& probes, double horizon) {
  return CompensatorBuilder(term, measure, cut, probes, horizon).build();
}

std::size_t rule_fineness(const Measure& measure, const TruncatedMeasure& cut, double horizon) {
  constexpr double kMost = 16;          // beyond which a table takes seconds
  constexpr double kManyTerms = 1000;   // on a path, which no default passes unless it must
  constexpr double kSlightLoss = 2e-6;  // in deviations: a tenth or less of the error of a search's first cut
  const double n = cut.truncation;
  double fineness = n / cut.series->rate();  // beyond a finite measure's mass
  if (!is_finite(measure)) {
    // As in default_truncation. The root keeps the rules short while the truncation's bias is the larger.
    const double variance = typical_variance(measure, horizon);
    const double third =
        cut.gaussian ? measure.discarded(n, 3) / std::sqrt(variance * horizon) / 6 : HUGE_VAL;
    const double loss = (std::isfinite(third) ? third : cut.discarded / 2) / variance;
    fineness = std::fmax(std::sqrt(kSlightLoss / loss), n * horizon / kManyTerms);
  }
  return static_cast<std::size_t>(std::fmin(std::fmax(fineness, 1), kMost));
}

}  // namespace levyfbsde::detail
