#include "functions/tape.hpp"

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <cstdint>
#include <iterator>
#include <map>
#include <utility>
#include <vector>

#include "kernels/dispatch.hpp"
#include "kernels/tape.hpp"
#include "runtime/per_thread.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {
namespace {

using Place = Operand::Place;
constexpr int kNone = -1;

/// An instruction whose operands and results are still nodes.
struct Fused {
  Op op;
  std::array<int, 3> operands{kNone, kNone, kNone};
  double k = 0;
  double l = 0;
  std::array<int, 2> results{kNone, kNone};
};

/// Whether the tape has a formula of its own, whose last bits may differ from the C library's.
bool is_approximated(Op op) {
  constexpr std::array kOwn{Op::exp, Op::expm1, Op::log,    Op::log1p, Op::log2,   Op::log10, Op::power,
                            Op::sin, Op::cos,   Op::sincos, Op::tan,   Op::arctan, Op::tanh};
  return std::ranges::find(kOwn, op) != kOwn.end();
}

/// Folds products into the sums that alone use them, and pairs the sine and cosine of one angle.
class Fuser {
 public:
  /// The nodes in `skipped` are computed elsewhere.
  Fuser(const Graph& graph, std::vector<int> uses, const std::vector<int>& skipped)
      : graph_(graph), uses_(std::move(uses)) {
    for (const int node : skipped) uses_[node] = 0;
  }

  std::vector<Fused> steps() {
    std::vector<Fused> result;
    std::map<int, std::size_t> angles;
    for (int i = graph_.size() - 1; i >= graph_.inputs(); --i) {
      const Node& node = graph_[i];
      if (uses_[i] == 0 || node.op == Op::constant) continue;
      Fused step = fuse(node);
      step.results[0] = i;
      if (node.op == Op::sin || node.op == Op::cos) {
        if (const auto [entry, first] = angles.try_emplace(node.a, result.size()); !first) {
          const int partner = std::exchange(result[entry->second].results[0], kNone);
          step.op = Op::sincos;
          step.results = node.op == Op::sin ? std::array{i, partner} : std::array{partner, i};
        }
      }
      result.push_back(step);
    }
    std::erase_if(result, [](const Fused& step) { return step.results[0] == kNone; });
    std::ranges::reverse(result);
    return result;
  }

 private:
  [[nodiscard]] bool absorbable(int node) const {
    return graph_[node].op == Op::multiply && uses_[node] == 1;
  }
  [[nodiscard]] bool is_scaling(int node) const { return absorbable(node) && graph_.number(graph_[node].b); }

  /// sign * term + rest
  Fused sum(double sign, int term, int rest) {
    const Node& product = graph_[term];
    const auto offset = graph_.number(rest);
    if (is_scaling(term)) {
      uses_[term] = 0;
      sign *= graph_[product.b].value;
      term = product.a;
    } else if (absorbable(term) && sign == 1) {
      uses_[term] = 0;
      return {.op = Op::multiply_add, .operands = {product.a, product.b, rest}};
    }
    if (offset) return {.op = Op::affine, .operands = {term, kNone, kNone}, .k = sign, .l = *offset};
    return {.op = Op::scaled_add, .operands = {term, rest, kNone}, .k = sign};
  }

  Fused fuse(const Node& node) {
    if (node.op == Op::add) return absorbable(node.b) ? sum(1, node.b, node.a) : sum(1, node.a, node.b);
    if (node.op == Op::subtract) return sum(-1, node.b, node.a);
    Fused step{.op = node.op};
    for (int j = 0; j < node.arity(); ++j) step.operands[j] = node.operand(j);
    return step;
  }

  const Graph& graph_;
  std::vector<int> uses_;
};

/// Orders the steps so that each output is finished before the next is begun. Few values are then alive at
/// once, however many components there are.
std::vector<Fused> depth_first(const std::vector<Fused>& steps, const Graph& graph) {
  std::vector<const Fused*> makers(graph.size());
  std::vector<int> depths(graph.size());
  for (const Fused& step : steps) {
    for (const int node : step.results) {
      if (node == kNone) continue;
      makers[node] = &step;
      for (const int operand : step.operands)
        depths[node] = std::max(depths[node], operand != kNone ? depths[operand] + 1 : 0);
    }
  }
  std::vector<Fused> ordered;
  std::vector<int> open(graph.outputs.rbegin(), graph.outputs.rend());
  while (!open.empty()) {
    const Fused* step = makers[open.back()];
    const std::size_t waiting = open.size();
    if (step != nullptr) {
      std::ranges::copy_if(step->operands, std::back_inserter(open),
                           [&](int node) { return node != kNone && makers[node] != nullptr; });
      // The deepest comes first, which keeps a long sum from holding all its terms.
      std::sort(open.begin() + static_cast<std::ptrdiff_t>(waiting), open.end(),
                [&](int a, int b) { return std::pair(depths[a], a) < std::pair(depths[b], b); });
    }
    if (open.size() > waiting) continue;
    open.pop_back();
    if (step == nullptr) continue;
    ordered.push_back(*step);
    for (const int node : step->results) {
      if (node != kNone) makers[node] = nullptr;
    }
  }
  return ordered;
}

class Tape final : public Function {
 public:
  Tape(std::string name, Graph graph, int uniform)
      : Function(std::move(name), graph.inputs(), static_cast<int>(graph.outputs.size())),
        graph_(std::move(graph)),
        uses_(graph_.uses(graph_.outputs)) {
    if (uniform > 0) find_uniform(uniform);
    assemble(depth_first(Fuser(graph_, uses_, uniform_).steps(), graph_));
  }

  void evaluate(const double* const* in, double* const* out, std::size_t n) const override {
    struct Temporaries {
      Rows scratch;
      std::size_t rows = 0;
    };
    auto& held = per_thread<Temporaries>();
    if (held.rows < temporaries_) held = {Rows(1, temporaries_ * kTapeChunk), temporaries_};
    const double* constants = uniform_.empty() ? constants_.data() : with_uniform(in);
    kernels<TapeKernels>().run(code_.data(), code_.size(), {in, out, held.scratch[0], constants}, n);
  }

  [[nodiscard]] bool reads(int input) const override { return uses_[input] > 0; }
  [[nodiscard]] const Graph* graph() const override { return &graph_; }

 private:
  void find_uniform(int uniform) {
    std::vector<bool> same(graph_.size());
    for (int i = 0; i < graph_.size(); ++i) {
      same[i] = i < uniform || i >= inputs();
      for (int j = 0; j < graph_[i].arity(); ++j) same[i] = same[i] && same[graph_[i].operand(j)];
      if (same[i] && uses_[i] > 0) uniform_.push_back(i);
    }
  }

  /// The constants, with this call's uniform values in their places. A matrix has so many that a thread keeps
  /// those of its last few calls.
  [[nodiscard]] const double* with_uniform(const double* const* in) const {
    constexpr std::size_t kKept = 8;  // more than the levels of a search
    struct Call {
      std::vector<std::uint64_t> key;  // the tape's serial number, and the bits of its uniform inputs
      std::vector<double> constants;
    };
    struct Uniform {
      std::vector<double> values;
      std::vector<std::uint64_t> key;
      std::array<Call, kKept> calls;
      std::size_t turn = 0;
    };
    auto& [values, key, calls, turn] = per_thread<Uniform>();
    std::vector<double>* held = &calls[0].constants;
    if (uniform_.size() > kManyUniform) {
      key.assign(1, serial_);
      for (std::size_t i = 0; i < uniform_.size() && uniform_[i] < inputs(); ++i)
        key.push_back(std::bit_cast<std::uint64_t>(in[uniform_[i]][0]));
      if (const auto known = std::ranges::find(calls, key, &Call::key); known != calls.end())
        return known->constants.data();
      Call& call = calls[1 + (turn++ % (kKept - 1))];  // the first is for small tapes
      call.key = key;
      held = &call.constants;
    }
    std::vector<double>& constants = *held;
    values.resize(std::max<std::size_t>(values.size(), graph_.size()));
    constants.resize(std::max(constants.size(), constants_.size()));
    for (const int i : uniform_) {
      const Node& node = graph_[i];
      values[i] = node.arity() > 0 ? apply(node.op, values[node.a], values[node.b], values[node.c])
                                   : (i < inputs() ? in[i][0] : node.value);
    }
    for (std::size_t slot = 0; slot < constant_nodes_.size(); ++slot)
      std::fill_n(constants.data() + (slot * kPad), kPad, values[constant_nodes_[slot]]);
    return constants.data();
  }

  /// Gives each value a row, and reuses a row as soon as its value is dead.
  void assemble(const std::vector<Fused>& steps) {
    std::vector<Operand> homes(graph_.size());
    std::vector<int> readers(graph_.size());
    for (int i = outputs() - 1; i >= 0; --i) homes[graph_.outputs[i]] = {Place::output, i};
    for (int i = 0; i < inputs(); ++i) homes[i] = {Place::input, i};
    for (const Fused& step : steps) {
      for (const int node : step.operands) {
        if (node != kNone) ++readers[node];
      }
    }
    for (const int node : graph_.outputs) ++readers[node];
    for (int i = 0; i < graph_.size(); ++i) {
      if (graph_[i].op != Op::constant && !std::ranges::binary_search(uniform_, i)) continue;
      homes[i] = {Place::constant, static_cast<int>(constant_nodes_.size())};
      if (readers[i] == 0) continue;
      constant_nodes_.push_back(i);
      constants_.insert(constants_.end(), kPad, graph_[i].value);
    }

    std::vector<int> spare;
    const auto read = [&](int node) -> Operand {
      if (node == kNone) return {};
      if (--readers[node] == 0 && homes[node].place == Place::temporary) spare.push_back(homes[node].index);
      return homes[node];
    };
    const auto write = [&](int node) -> Operand {
      if (node == kNone) return {};
      if (homes[node].place == Place::temporary) {
        if (spare.empty()) spare.push_back(static_cast<int>(temporaries_++));
        homes[node].index = spare.back();
        spare.pop_back();
      }
      return homes[node];
    };
    const std::vector<bool> decides = tested(graph_.nodes());
    for (const Fused& step : steps) {
      const std::array operands{read(step.operands[0]), read(step.operands[1]), read(step.operands[2])};
      code_.push_back({step.op, write(step.results[0]), write(step.results[1]), operands[0], operands[1],
                       operands[2], step.k, step.l});
      if (reads_table(step.op)) code_.back().table = &graph_.table(graph_[step.results[0]]);
      for (const int node : step.results)
        code_.back().tested |= node != kNone && decides[node] && is_approximated(step.op);
    }
    // An output that is a constant, an input or a repeat has no instruction of its own yet.
    for (int i = 0; i < outputs(); ++i) {
      const Operand home = homes[graph_.outputs[i]];
      if (home.place != Place::output || home.index != i)
        code_.push_back({Op::affine, {Place::output, i}, {}, home, {}, {}, 1, -0.0});
    }
  }

  static constexpr std::size_t kManyUniform = 64;
  static inline std::atomic<std::uint64_t> made_ = 0;

  std::uint64_t serial_ = made_++;
  Graph graph_;
  std::vector<int> uses_;
  std::vector<Instruction> code_;
  std::vector<int> uniform_;         // nodes, constants included
  std::vector<int> constant_nodes_;  // behind each group of `constants_`
  std::vector<double> constants_;
  std::size_t temporaries_ = 1;  // row 0 stands in for operands that an operation does not have
};

}  // namespace

FunctionPtr compile(std::string name, Graph graph, int uniform) {
  return std::make_shared<Tape>(std::move(name), std::move(graph), uniform);
}

}  // namespace levyfbsde::detail
