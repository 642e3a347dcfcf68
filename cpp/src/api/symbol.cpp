#include "levyfbsde/symbol.hpp"

#include <algorithm>
#include <iterator>

#include "functions/tape.hpp"
#include "levyfbsde/detail/callable.hpp"
#include "runtime/require.hpp"

namespace levyfbsde {
namespace {

constexpr const char* kStraySymbol =
    "a symbol was kept from another call: a coefficient must use only its own";

}  // namespace

Symbol Symbol::apply(std::string_view operation, const Symbol& a, const Symbol& b, const Symbol& c) {
  const auto* info =
      std::ranges::find_if(detail::kOps, [&](const detail::OpInfo& op) { return op.name == operation; });
  const auto op = static_cast<detail::Op>(info - std::begin(detail::kOps));
  const auto& graph = a.graph_ ? a.graph_ : (b.graph_ ? b.graph_ : c.graph_);
  if (!graph) return detail::apply(op, a.value_, b.value_, c.value_);
  int nodes[3] = {};
  const Symbol* operands[] = {&a, &b, &c};
  for (int i = 0; i < info->arity; ++i) {
    const Symbol& operand = *operands[i];
    detail::require(!operand.graph_ || operand.graph_ == graph, kStraySymbol);
    nodes[i] = operand.graph_ ? operand.node_ : graph->constant(operand.value_);
  }
  return {graph, graph->add(op, nodes[0], nodes[1], nodes[2])};
}

double ndtri(double p) { return detail::apply(detail::Op::ndtri, p, 0, 0); }

namespace detail {

std::vector<Symbol> Tracer::inputs(const Call& call) {
  const auto graph = std::make_shared<Graph>(call.starts.back());
  std::vector<Symbol> symbols;
  for (int i = 0; i < graph->inputs(); ++i) symbols.push_back(Symbol(graph, i));
  return symbols;
}

Bound Tracer::finish(const Call& call, std::span<const Symbol> inputs, std::span<const Symbol> outputs,
                     Extent extent) {
  require(!outputs.empty(), call.name, " must give at least one value, but gave none");
  Graph graph = *inputs.front().graph_;
  for (const Symbol& output : outputs) {
    require(!output.graph_ || output.graph_ == inputs.front().graph_, kStraySymbol);
    graph.outputs.push_back(output.graph_ ? output.node_ : graph.constant(output.value_));
  }
  return {compile(call.name, std::move(graph)), extent};
}

void refuse_ragged(const std::string& name) {
  throw std::invalid_argument(name + " must keep one shape at all points, with rows of one length");
}

}  // namespace detail
}  // namespace levyfbsde
