#include "forward/analysis/dynamics.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <map>
#include <tuple>
#include <utility>

#include "forward/analysis/breaks.hpp"
#include "forward/analysis/sides.hpp"
#include "forward/analysis/support.hpp"
#include "functions/tape.hpp"

namespace levyfbsde::detail {
namespace {

constexpr int kNone = -1;

class Partition {
 public:
  explicit Partition(int size) : parents_(iota(size)) {}

  int find(int member) {
    while (parents_[member] != member) member = parents_[member] = parents_[parents_[member]];
    return member;
  }
  void join(int a, int b) {
    const int root = find(a);
    parents_[find(b)] = root;
  }

 private:
  std::vector<int> parents_;
};

/// An entry before the blocks are known. Members count components, then Brownian motions, then measures.
struct Found {
  int coefficient;
  int row;
  int noise;   // its member, or kNone for the drift
  int node;    // in the merged graph, or kNone
  int output;  // of its own function
};

class Builder {
 public:
  explicit Builder(const ForwardEquation& equation)
      : d_(equation.dimension()),
        m_(equation.brownians),
        members_(d_ + m_ + equation.measures()),
        functions_{equation.drift, equation.diffusion,
                   equation.levy.empty() || equation.has_general_jumps() ? nullptr : equation.jump},
        terms_(equation.has_general_jumps() ? jump_terms(equation) : std::vector<JumpTerm>()),
        graph_(1 + d_),
        partition_(members_) {
    collect(0, [](int output) { return std::pair(output, kNone); });
    collect(1, [&](int output) { return place(output, equation.diagonal_diffusion, m_, d_); });
    collect(2,
            [&](int output) { return place(output, equation.diagonal_jump, equation.measures(), d_ + m_); });
  }

  /// Plain, and factored.
  std::pair<std::vector<Block>, std::vector<Block>> blocks(bool split) {
    connect(split);
    std::map<int, std::size_t> numbers;
    std::vector<Block> result;
    local_.resize(members_);
    for (int member = 0; member < members_; ++member) {
      if (member < d_ && numbers.try_emplace(partition_.find(member), result.size()).second)
        result.emplace_back();
      const auto number = numbers.find(partition_.find(member));
      if (number == numbers.end()) continue;  // noise that drives nothing
      Block& block = result[number->second];
      auto& list = member < d_ ? block.components : (member < d_ + m_ ? block.brownians : block.measures);
      local_[member] = static_cast<int>(list.size());
      list.push_back(member < d_ ? member : member - d_ - (member < d_ + m_ ? 0 : m_));
    }
    std::vector<std::vector<Found>> entries(result.size());
    for (const Found& found : found_) entries[numbers[partition_.find(found.row)]].push_back(found);
    for (Block& block : result) {
      for (std::size_t j = 0; !terms_.empty() && j < block.measures.size(); ++j)
        block.general.push_back(terms_[block.measures[j]].within(block.components, local_));
    }
    std::vector<Block> factored = result;
    for (std::size_t i = 0; i < result.size(); ++i) {
      assemble(result[i], entries[i], false);
      assemble(factored[i], entries[i], true);
    }
    return {std::move(result), std::move(factored)};
  }

 private:
  static std::pair<int, int> place(int output, bool diagonal, int columns, int first) {
    return diagonal ? std::pair(output, first + output)
                    : std::pair(output / columns, first + (output % columns));
  }

  template <class Place>
  void collect(int coefficient, const Place& locate) {
    const FunctionPtr& function = functions_[coefficient];
    if (!function) return;
    const Graph* traced = function->graph();
    const auto nodes = traced != nullptr ? graph_.splice(*traced, iota(1 + d_), traced->outputs)
                                         : std::vector<int>(function->outputs(), kNone);
    for (int output = 0; output < function->outputs(); ++output) {
      if (traced != nullptr && graph_.number(nodes[output]) == 0.0) continue;
      const auto [row, noise] = locate(output);
      found_.push_back({coefficient, row, noise, nodes[output], output});
    }
  }

  void connect(bool split) {
    std::vector<int> roots;
    for (const Found& found : found_) {
      if (found.noise != kNone) partition_.join(found.row, found.noise);
      if (found.node != kNone) roots.push_back(found.node);
      split = split && found.node != kNone;  // what an untraced function reads is unknown
    }
    for (int member = d_ + m_; const JumpTerm& term : terms_) {
      for (const int i : term.moved) partition_.join(i, member);
      for (const int i : term.moved.empty() ? term.moved : term.reads()) partition_.join(i, member);
      ++member;
    }
    for (int i = 1; !split && i < d_; ++i) partition_.join(0, i);
    const auto uses = graph_.uses(roots);
    auto component = iota(1 + d_, kNone);  // one that each node reads
    component.resize(graph_.size(), kNone);
    for (int i = 1 + d_; i < graph_.size(); ++i) {
      for (int j = 0; uses[i] > 0 && j < graph_[i].arity(); ++j) {
        const int read = component[graph_[i].operand(j)];
        if (read != kNone && component[i] != kNone) partition_.join(component[i], read);
        if (read != kNone) component[i] = read;
      }
    }
    for (const Found& found : found_) {
      if (found.node != kNone && component[found.node] != kNone)
        partition_.join(found.row, component[found.node]);
    }
  }

  /// Moves the outer sums and products with constants from a node into the entry. Returns the node inside.
  int peel(int node, Entry& entry) const {
    constexpr double kLargest = 1e50;  // far from where the other order of operations could overflow
    while (graph_[node].arity() == 2) {
      const Node& outer = graph_[node];
      const auto left = graph_.number(outer.a);
      const auto right = graph_.number(outer.b);
      double scale = 0;
      double shift = 0;
      if (right && outer.op == Op::multiply) scale = *right;
      if (right && outer.op == Op::divide) scale = 1 / *right;
      if (right && outer.op == Op::add) scale = 1, shift = *right;
      if (left && outer.op == Op::subtract) scale = -1, shift = *left;
      scale *= entry.value;
      shift = entry.offset + (entry.value * shift);
      if (!(std::abs(scale) > 1 / kLargest && std::abs(scale) < kLargest && std::abs(shift) < kLargest))
        break;
      entry.value = scale;
      entry.offset = shift;
      node = left ? outer.b : outer.a;
    }
    return node;
  }

  void assemble(Block& block, const std::vector<Found>& entries, bool factor) const {
    std::array<int, 3> first_source{};
    for (int c = 0; c < 3; ++c) {
      if (!functions_[c] || functions_[c]->graph() != nullptr) continue;
      first_source[c] = static_cast<int>(block.names.size());
      block.functions.push_back(functions_[c]);
      block.names.insert(block.names.end(), functions_[c]->outputs(), functions_[c]->name());
    }
    std::map<int, int> sources;
    std::vector<int> roots;
    for (const Found& found : entries) {
      Entry entry{local_[found.row], found.noise == kNone ? 0 : local_[found.noise], kNone, 1};
      if (found.node == kNone) {
        entry.source = first_source[found.coefficient] + found.output;
      } else if (const auto number = graph_.number(found.node); number && std::isfinite(*number)) {
        entry.value = *number;
      } else {
        const int node = factor ? peel(found.node, entry) : found.node;
        const auto [source, fresh] = sources.try_emplace(node, static_cast<int>(block.names.size()));
        entry.source = source->second;
        if (fresh) {
          roots.push_back(node);
          block.names.push_back(functions_[found.coefficient]->name());
        }
      }
      std::array{&block.drift, &block.diffusion, &block.jump}[found.coefficient]->push_back(entry);
    }
    if (!roots.empty()) {
      Graph own(1 + static_cast<int>(block.components.size()));
      std::vector<int> arguments(1 + d_);
      for (const int component : block.components) arguments[1 + component] = 1 + local_[component];
      own.outputs = own.splice(graph_, arguments, roots);
      block.functions.push_back(compile("coefficients", std::move(own)));
    }
    block.reads_time = std::ranges::any_of(block.functions, [](const FunctionPtr& f) { return f->reads(0); });
    for (const JumpTerm& term : block.general)
      block.reads_time |= term.change->reads(0) || (term.intensity && term.intensity->reads(0));
  }

  int d_;
  int m_;
  int members_;
  std::array<FunctionPtr, 3> functions_;
  std::vector<JumpTerm> terms_;
  Graph graph_;
  Partition partition_;
  std::vector<Found> found_;
  std::vector<int> local_;
};

/// The least value of the functions.
FunctionPtr least_of(const std::vector<FunctionPtr>& functions) {
  Composer composer(functions[0]->inputs());
  std::optional<Expression> least;
  for (const FunctionPtr& function : functions) {
    for (const Expression& value : composer.call(function, composer.inputs(function->inputs())))
      least = least ? min(*least, value) : value;
  }
  return composer.compile(functions[0]->name(), {*least});
}

bool has_dear_functions(const ForwardEquation& equation) {
  std::vector<FunctionPtr> all = equation.changes;
  all.insert(all.end(), {equation.drift, equation.diffusion, equation.levy.empty() ? nullptr : equation.jump,
                         equation.domain, equation.intensity});
  for (const ScheduledEvent& event : equation.events) all.push_back(event.function);
  return std::ranges::any_of(all, [](const FunctionPtr& f) { return f && f->wants_wide_tiles(); });
}

}  // namespace

bool Block::constant() const {
  return functions.empty() && !reads_time && std::ranges::all_of(general, [](const JumpTerm& term) {
           return !term.intensity && term.reads().empty();
         });
}

std::vector<Interval> Block::ranges() const {
  std::vector<Interval> result{{.lower = 0}};
  for (const Support& support : supports) result.push_back(support.bounds);
  return result;
}

Composed Block::compose(Composer& composer) const {
  const Expressions arguments = composer.inputs(1 + dimension());
  Expressions sources;
  for (const FunctionPtr& function : functions) {
    const Graph* traced = function->graph();
    const Expressions values = traced != nullptr
                                   ? composer.call(simplify_within(*traced, ranges()), arguments)
                                   : composer.call(function, arguments);
    sources.insert(sources.end(), values.begin(), values.end());
  }
  const auto value = [&](const Entry& entry) {
    return entry.source < 0 ? entry.value : (sources[entry.source] * entry.value) + entry.offset;
  };
  Composed result{Expressions(dimension()), {}, {}};
  for (const Entry& entry : drift) result.drift[entry.row] = value(entry);
  for (const Entry& entry : diffusion) result.diffusion.push_back(value(entry));
  for (const Entry& entry : jump) result.jump.push_back(value(entry));
  return result;
}

bool Dynamics::bounded() const { return std::ranges::any_of(bounds, &Interval::bounded); }

bool Dynamics::constant() const { return !watched() && std::ranges::all_of(blocks, &Block::constant); }

Dynamics::Dynamics(ForwardEquation equation, bool split)
    : equation(std::move(equation)),
      discretisations(std::make_shared<decltype(discretisations)::element_type>()),
      entry(std::make_shared<Lazy<FunctionPtr>>()) {
  this->equation.validate();
  FunctionPtr& domain = this->equation.domain;
  if (watched()) domain = split_sides(domain);
  const ForwardEquation given = this->equation;
  const std::vector<double> instants = find_instants(given);
  breaks = settle_breaks(this->equation);
  schedule = Schedule(given, breaks, instants);
  for (const Schedule::Occurrence& one : schedule.all()) {
    if (one.time < given.horizon) breaks.push_back(one.time);
  }
  std::ranges::sort(breaks);
  breaks.erase(std::unique(breaks.begin(), breaks.end()), breaks.end());
  domain = read_at(domain, given.monitor, schedule, given);
  if (domain) clearance = least_of({domain});
  if (!instants.empty()) clearance = least_of({domain, read_at(given.domain, instants, schedule, given)});
  std::tie(blocks, factored) = Builder(this->equation).blocks(split && !clearance && schedule.all().empty());
  wants_wide_tiles = has_dear_functions(this->equation);
  bounds.resize(this->equation.dimension());
  proportional.resize(bounds.size());
  for (std::size_t b = 0; b < blocks.size(); ++b) {
    Block& block = blocks[b];
    if (auto crossing = find_supports(this->equation, block); crossing && !warning)
      warning = std::move(crossing);
    factored[b].supports = block.supports;
    for (int i = 0; i < block.dimension(); ++i) {
      bounds[block.components[i]] = block.supports[i].bounds;
      proportional[block.components[i]] = block.supports[i].proportional;
    }
  }
}

}  // namespace levyfbsde::detail
