// The automatic basis: the terms that a problem's structure suggests, among which the fit then chooses.
#include <algorithm>
#include <cmath>
#include <map>
#include <numeric>
#include <optional>
#include <utility>

#include "basis/basis.hpp"
#include "basis/mollify.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kFewComponents = 12;  // so few may all enter one polynomial
constexpr std::size_t kMostShared = 5;      // patterns, each of which costs as much as all its members
constexpr double kPathsForFunction = 10;
constexpr double kMostFunctions = 500;  // at richness 0; the work of choosing grows with their square
// By which a unit of richness multiplies the intervals, and the most functions.
constexpr double kFiner = 1.25;
constexpr double kLarger = 1.6;
constexpr double kMostGrowth = 4;        // of the intervals, for a function of high curvature
constexpr std::size_t kFewPaths = 2000;  // fewer cannot fit knots beyond the usual number
constexpr int kMostIntervals = 96;       // each point is compared with every knot
constexpr int kMostDegree = 8;           // higher powers of a bounded feature are nearly collinear
constexpr std::size_t kFewMembers = 3;   // so few can each afford a fine term of their own

/// The features of an automatic basis, as their places in a list.
class FeatureFinder {
 public:
  FeatureFinder(const Problem& problem, const Level& level, std::uint64_t seed, const Control& control)
      : problem_(problem),
        level_(level),
        seed_(seed),
        control_(control),
        structure_(find_structure(problem)) {
    bool constant = problem.equation.forward.events.empty();
    std::vector<int> relevant;
    for (const Block& block : problem.stepped().blocks) {
      std::vector<int> own = block.components;
      std::erase_if(own, [&](int i) { return i >= problem.dimension(); });
      if (std::ranges::none_of(own, [&](int i) { return structure_.read[i]; })) continue;
      constant = constant && block.constant();
      relevant.insert(relevant.end(), own.begin(), own.end());
    }
    if (relevant.size() <= 1) {
      leading.push_back(component(relevant.empty() ? 0 : relevant[0]));
      return;
    }
    // Linear indices of a process with independent increments are Markov by themselves.
    const bool markov = constant && structure_.complete && !structure_.indices.empty();
    for (std::size_t i = 0; !markov && i < relevant.size(); ++i) components.push_back(component(relevant[i]));
    for (const Index& index : structure_.indices) {
      if (!markov || index.linear) add_index(index);
    }
    if (markov) return;
    for (Pattern& pattern : structure_.patterns) add_pattern(std::move(pattern));
    const BackwardEquation& equation = problem.equation;
    add_untraced(equation.terminal, Features::kTerminal);
    add_untraced(equation.obstacle, Features::kObstacle);
    add_untraced(problem.dynamics.clearance, Features::kNone);
    if (has_steps(graph())) mollify(graph(), directions(), level.grid);
    // One term holds all of a few components, but it needs a feature to lead it.
    const bool wanted =
        components.size() > kFewMembers ? dense_ || structure_.dense : dense_ && untraced_ == 0;
    if (wanted && spreads()) add_learned();
  }

  Features finish() {
    // A payoff may be -infinity, and an expression need not be defined where its function does not use it.
    for (int& node : graph().outputs) node = node < graph().inputs() ? node : graph().add(Op::finite, node);
    Features features(problem_, graph(), untraced_ | (learned.empty() ? 0 : Features::kLearned), nullptr);
    features.defined_everywhere = untraced_ == 0;
    for (auto f = static_cast<int>(graph().outputs.size()); f < features.count(); ++f) {
      leading.push_back(f);
      names.emplace_back("the payoff");
    }
    // The learned index leads, unless there is another that a quadratic may not follow.
    if (!learned.empty())
      leading.insert(curved_ || untraced_ != 0 ? leading.end() : leading.begin(), learned[0]);
    return features;
  }

  std::vector<int> leading;     // indices, each of which deserves a spline
  std::vector<int> minor;       // which only modify them
  std::vector<int> sums;        // of atoms, which the patterns should make needless
  std::vector<int> components;  // that matter, unless the indices tell all
  std::vector<int> learned;     // the index, and then the directions
  std::vector<Pattern> patterns;
  std::vector<std::string> names;

 private:
  Graph& graph() { return structure_.graph; }
  const Directions& directions() {
    return directions_ ? *directions_ : directions_.emplace(problem_, level_, seed_, control_);
  }

  int feature(int node, const std::string& name) {
    const auto [place, fresh] = places_.try_emplace(node, static_cast<int>(names.size()));
    if (fresh) {
      const bool plain = node > 0 && node < graph().inputs();
      const bool logarithm = plain && is_wealth(node - 1);
      graph().outputs.push_back(logarithm ? logarithm_of(node) : node);
      const std::string own = graph().inputs() == 2 ? "x" : text("x[", node - 1, "]");
      names.push_back(plain ? (logarithm ? "log " + own : own) : name);
    }
    return place->second;
  }
  /// Controls spread such a component over decades. A line in its logarithm is still averse to risk, so the
  /// control stays bounded beyond the knots.
  [[nodiscard]] bool is_wealth(int i) const {
    return problem_.feedback && problem_.feedback->controlled() > 0 && problem_.dynamics.proportional[i] &&
           problem_.equation.forward.x0[i] != 0;
  }
  int logarithm_of(int node) {
    constexpr double kRuin = 1e-30;  // of the start, which stands for a state that has crossed 0
    const int share = graph().add(Op::divide, node, graph().constant(problem_.equation.forward.x0[node - 1]));
    return graph().add(Op::log, graph().add(Op::maximum, share, graph().constant(kRuin)));
  }
  int component(int i) { return feature(1 + i, ""); }

  /// Whether enough paths leave the drift's own for anything to be learned from them.
  [[nodiscard]] bool spreads() const {
    constexpr double kFewestJumps = 0.2;  // on a path
    double jumps = 0;
    for (const TruncatedMeasure& cut : level_.measures) jumps += cut.series->rate() * level_.grid.back();
    return jumps > kFewestJumps ||
           std::ranges::any_of(problem_.diffusion, [](const auto& one) { return !one.empty(); });
  }

  int combination(const std::vector<double>& weights) {
    int sum = graph().constant(0);
    for (int i = 0; i < std::ssize(weights); ++i)
      sum = graph().add(Op::add, sum, graph().add(Op::multiply, 1 + i, graph().constant(weights[i])));
    return sum;
  }

  void add_learned() {
    for (int i = 0; i < LearnedFeatures::kCount; ++i) {
      learned.push_back(static_cast<int>(names.size()));
      graph().outputs.push_back(graph().constant(0));
      names.emplace_back(i == 0 ? "a learned index" : "a learned direction");
    }
  }

  void add_index(const Index& index) {
    if (index.additive) return sums.push_back(feature(index.node, "a sum over the components"));
    curved_ = curved_ || !index.linear;
    dense_ = dense_ || (index.linear && structure_.turns);
    if (index.rivals.size() > 1) {
      const auto nodes =
          soft_extremes(graph(), index, directions(), problem_.equation.forward.x0, level_.grid);
      leading.push_back(
          feature(nodes[0], graph()[index.node].op == Op::maximum ? "a soft maximum" : "a soft minimum"));
      for (int i = 1; i < 3 && nodes[i] != 0; ++i) minor.push_back(feature(nodes[i], "its closeness"));
      return;
    }
    leading.push_back(feature(index.node, index.linear ? "a linear combination" : "a nonlinear combination"));
  }

  void add_pattern(Pattern pattern) {
    for (std::size_t member = pattern.weights.size(); member-- > 0;) {
      const auto matters = [&](const std::vector<int>& axis) {
        return axis[member] >= graph().inputs() || places_.contains(axis[member]);
      };
      if (std::ranges::all_of(pattern.axes, matters)) continue;
      for (std::vector<int>& axis : pattern.axes)
        axis.erase(axis.begin() + static_cast<std::ptrdiff_t>(member));
      pattern.weights.erase(pattern.weights.begin() + static_cast<std::ptrdiff_t>(member));
    }
    for (std::vector<int>& axis : pattern.axes) {
      for (int& node : axis) node = feature(node, pattern.name);
    }
    if (!pattern.weights.empty()) patterns.push_back(std::move(pattern));
  }

  void add_untraced(const FunctionPtr& function, Features::Extra flag) {
    if (!function || function->graph() != nullptr) return;
    if (const auto pairs = directions().coupled_pairs(*function)) {
      Pattern pattern{{{}, {}}, {}, "two components"};
      for (const auto& [i, j] : *pairs) pattern.add({1 + i, 1 + j});
      return add_pattern(std::move(pattern));
    }
    constexpr double kNegligible = 1e-3;  // of the gradient's mean square
    constexpr double kUseful = 0.1;       // beyond which the payoff's own values do better
    const RidgeIndex index = directions().index_of(function, kNegligible);
    if (index.misfit > kNegligible) untraced_ |= flag;
    if (index.misfit > kNegligible || !index.form.empty() || !index.ridges.empty()) {
      dense_ = dense_ || index.misfit < kUseful;
    } else if (std::ranges::any_of(index.linear, [](double weight) { return weight != 0; })) {
      add_index({combination(index.linear), true});
    }
  }

  const Problem& problem_;
  const Level& level_;
  std::uint64_t seed_;
  const Control& control_;
  Structure structure_;
  std::optional<Directions> directions_;
  std::map<int, int> places_;  // by node
  int untraced_ = 0;
  bool dense_ = false;   // beside what the structure says
  bool curved_ = false;  // whether a leading index is not linear
};

/// Lists the terms, the likeliest first, as far as the paths can fit them.
class TermLister {
 public:
  /// A `steep` driver raises ridges between the basins of its control, which few paths cross.
  TermLister(const FeatureFinder& found, std::size_t paths, int richness, bool steep)
      : found_(found),
        steep_(steep),
        richness_(richness),
        // The error of a cubic spline falls like intervals^-4 and its noise grows like (intervals /
        // paths)^(1/2); a kink asks for more than that balance would give.
        intervals_(1.9 * std::pow(static_cast<double>(paths), 0.2)),
        room_(std::min(static_cast<double>(paths) / kPathsForFunction,
                       kMostFunctions * std::pow(kLarger, richness))),
        growth_(paths >= kFewPaths ? kMostGrowth : 1) {}

  /// `kinks` multiplies the intervals of the first term.
  std::vector<TermForm> list(double kinks, bool system) {
    add_leading(kinks);
    const std::vector<int>& components = found_.components;
    const Pattern singles{{components}, std::vector<double>(components.size(), 1), "a component"};
    // The components of a system turn into each other, a little at each step, and no index suits them all.
    if (system && components.size() >= kFewMembers) add_separate(singles, false);
    add_learned();
    const bool few = components.size() <= kFewComponents;
    std::vector<Pattern> patterns = found_.patterns;
    patterns.resize(std::min(patterns.size(), kMostShared));
    if (components.size() > kFewMembers && !system) patterns.push_back(singles);
    for (const Pattern& pattern : patterns) add_shared(pattern);
    // Behind an index of many components, a term for each seldom repays the work of trying it.
    if (few || found_.leading.empty() || richness_ > 0) {
      for (const Pattern& pattern : found_.patterns) add_separate(pattern);
      add_separate(singles);
    }
    if (few && !components.empty()) {
      if (!found_.leading.empty()) add_product(found_.leading[0], components, intervals_ / 4);
      Pattern pairs{{{}, {}}, {}, "two components"};
      for (std::size_t i = 0; i < components.size(); ++i) {
        for (std::size_t j = 0; j < i; ++j) pairs.add({components[j], components[i]});
      }
      add_separate(pairs);
    }
    for (const int sum : found_.sums) {
      if (richness_ > 0 || sum == found_.sums[0]) add(spline(sum, intervals_ / 2));
    }
    return std::move(forms_);
  }

 private:
  [[nodiscard]] int pieces(double intervals) const {
    return std::clamp(static_cast<int>(intervals * std::pow(kFiner, richness_)), 1, kMostIntervals);
  }

  /// Of a polynomial in so many features, where `base` suits one.
  [[nodiscard]] int degree(std::size_t count, int base) const {
    int result = std::max(1, (count <= 2 ? base + 1 - static_cast<int>(count) : (count <= 4 ? 2 : 1)) +
                                 (count <= 2 ? richness_ : richness_ / 2));
    while (Monomials::count(static_cast<int>(count), result) > TermView::kMostMonomials) --result;
    return count == 0 ? 0 : std::min(result, kMostDegree);
  }

  [[nodiscard]] TermForm spline(int feature, double intervals) const {
    TermForm form({feature}, 0);
    form.name = "a spline of " + found_.names[feature];
    form.intervals = pieces(intervals);
    form.growth = growth_;
    return form;
  }

  [[nodiscard]] TermForm product(int lead, std::vector<int> others, double intervals) const {
    std::erase(others, lead);
    others.resize(std::min(others.size(), TermView::kMostOthers));
    std::string name = text("a spline of ", found_.names[lead], " times a polynomial in ");
    for (std::size_t i = 0; i < others.size(); ++i) {
      if (i == 0 || found_.names[others[i]] != found_.names[others[i - 1]])
        name += (i > 0 ? ", " : "") + found_.names[others[i]];
    }
    others.insert(others.begin(), lead);
    TermForm form(others, degree(others.size() - 1, 4));
    form.name = std::move(name);
    form.intervals = pieces(intervals);
    return form;
  }

  bool add(TermForm form, bool optional = true) {
    const auto size = static_cast<double>(form.size(form.intervals));
    const auto same = [&](const TermForm& other) {
      return other.axes == form.axes && other.weights == form.weights;
    };
    if ((size > room_ && (optional || !forms_.empty() || form.axes.size() > 1)) ||
        std::ranges::any_of(forms_, same))
      return false;
    room_ -= size;
    form.optional = optional;
    forms_.push_back(std::move(form));
    return true;
  }

  void add_product(int lead, const std::vector<int>& others, double intervals, bool optional = true) {
    TermForm form = product(lead, others, intervals);
    if (form.axes.size() > 1) add(std::move(form), optional);
  }

  void add_leading(double kinks) {
    const std::vector<int>& leading = found_.leading;
    if (leading.empty()) return;
    std::vector<int> indices = leading;
    indices.insert(indices.end(), found_.minor.begin(), found_.minor.end());
    // Where two or three features are the whole state, one fine term holds them, and its sums are banded.
    const std::vector<int>& state =
        found_.components.empty() || !found_.minor.empty() ? indices : found_.components;
    TermForm whole = product(leading[0], state, 0.75 * kinks * intervals_);
    whole.growth = std::min(growth_, 2.0);
    const bool small = whole.axes.size() == 2 || (whole.axes.size() == 3 && !found_.minor.empty());
    if (!small || !add(std::move(whole), false)) add(spline(leading[0], kinks * intervals_), false);
    for (const int index : std::span(leading).subspan(1)) add(spline(index, intervals_ * 2 / 3));
    add_product(leading[0], indices, intervals_ / 3);
    if (state.size() <= 3) add_product(leading[0], state, intervals_ / 2, false);
  }

  /// What the learned index misses along each direction. Most of those are never used, so they take no room.
  void add_learned() {
    const double room = room_;
    for (std::size_t i = 1; i < found_.learned.size(); ++i) add(spline(found_.learned[i], intervals_ / 2));
    for (std::size_t i = 1; i < found_.learned.size(); ++i) {
      TermForm form = product(found_.learned[i], {found_.learned[0]}, 2);
      room_ = room;
      add(std::move(form));
    }
    room_ = room;
  }

  void add_shared(const Pattern& pattern) {
    const std::size_t members = pattern.weights.size();
    if (members < 2) return;
    std::vector<double> weights = pattern.weights;
    const double size = std::sqrt(std::inner_product(weights.begin(), weights.end(), weights.begin(), 0.0) /
                                  static_cast<double>(members));
    for (double& weight : weights) weight = std::abs(weight - size) < 1e-12 * size ? 1 : weight / size;
    TermForm form(pattern.axes, std::move(weights), degree(pattern.axes.size() - 1, 4));
    form.name = text("one function of ", pattern.name, ", shared by ", members, " terms");
    form.intervals = pieces(pattern.axes.size() == 1 ? intervals_ * (steep_ ? 2 : 2.0 / 3) : 3);
    form.growth = pattern.axes.size() == 1 ? growth_ : 1;
    add(std::move(form));
  }

  /// All its members or none, since a few of many would gain little.
  void add_separate(const Pattern& pattern, bool optional = true) {
    const std::size_t members = pattern.weights.size();
    const bool plain = pattern.axes.size() == 1;
    const bool few = members <= kFewMembers;
    std::vector<TermForm> forms;
    for (std::size_t member = 0; member < members; ++member) {
      const auto features = transformed(pattern.axes, [&](const auto& axis) { return axis[member]; });
      TermForm& form = forms.emplace_back(features, degree(features.size() - 1, few ? 4 : 3));
      form.name = "a function of " + (few && plain ? found_.names[features[0]] : pattern.name);
      form.intervals = pieces(few ? intervals_ / (plain ? 2 : 3) : (plain ? 3 : 1.7));
      form.growth = few && plain ? growth_ : 1;
      if (static_cast<double>(members * form.size(form.intervals)) > room_) return;
    }
    for (TermForm& form : forms) add(std::move(form), optional);
  }

  const FeatureFinder& found_;
  bool steep_;
  int richness_;
  double intervals_;
  double room_;  // in functions
  double growth_;
  std::vector<TermForm> forms_;
};

}  // namespace

Regressors automatic_basis(const Problem& problem, const Level& level, std::size_t paths, int richness,
                           double kink_knots, std::uint64_t seed, const Control& control) {
  FeatureFinder found(problem, level, seed, control);
  Features features = found.finish();
  // One step smooths a kink over a width of order steps^(-1/2). Ripples from a wider mesh would pass for
  // reasons to stop.
  constexpr double kUsualSteps = 50;
  constexpr double kMostKnots = 2.5;  // times the usual number
  const double steps = static_cast<double>(level.steps()) * (problem.equation.obstacle ? 2 : 1) / kUsualSteps;
  const double wanted = kink_knots > 0 ? kink_knots : std::clamp(std::sqrt(steps), 1.0, kMostKnots);
  const double kinks = paths >= kFewPaths ? wanted : 1;
  auto forms = std::make_shared<std::vector<TermForm>>(
      TermLister(found, paths, richness, problem.superlinear).list(kinks, problem.components() > 1));
  for (TermForm& form : *forms) form.levels_off = problem.superlinear || problem.curved_gamma;
  // A control follows the slope, and makes any product of components matter that the terms happen to lack.
  // Under a bounded payoff it would climb the polynomial.
  const bool regulated = problem.feedback && problem.feedback->controlled() > 0 && features.count() > 1 &&
                         std::cmp_less_equal(features.count(), kFewComponents) && !features.learns() &&
                         !problem.bounded_terminal;
  auto monomials = std::make_shared<Monomials>(features.count(), regulated ? 2 : 0);
  return {std::move(features), {std::move(monomials), std::move(forms)}};
}

}  // namespace levyfbsde::detail
