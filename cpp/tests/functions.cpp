#include <array>
#include <cmath>
#include <random>
#include <vector>

#include "functions/derivative.hpp"
#include "functions/graph.hpp"
#include "functions/interpolation.hpp"
#include "functions/interval.hpp"
#include "functions/tape.hpp"
#include "harness.hpp"
#include "levyfbsde/levyfbsde.hpp"
#include "runtime/rows.hpp"

using namespace levyfbsde::detail;

namespace {

constexpr int code(Op op) { return static_cast<int>(op); }

Graph parse(const std::vector<int>& codes, const std::vector<int>& outputs, int inputs = 1) {
  return Graph::parse(inputs, codes, std::vector<double>(codes.size() / 4, 2.0), outputs);
}

/// Rows with no more room than Function::evaluate may use, so that a sanitizer sees any overrun.
using Values = std::vector<std::vector<double>>;

Values random_points(int inputs, std::size_t n) {
  std::mt19937_64 engine(n);
  Values points(inputs, std::vector<double>(padded(n)));
  for (auto& row : points) {
    for (double& x : row) x = std::uniform_real_distribution(-2.0, 2.0)(engine);
  }
  return points;
}

Values evaluate(const Function& function, const Values& points, std::size_t n) {
  Values values(function.outputs(), std::vector<double>(padded(n)));
  std::vector<const double*> in;
  std::vector<double*> out;
  for (const auto& row : points) in.push_back(row.data());
  for (auto& row : values) out.push_back(row.data());
  function.evaluate(in.data(), out.data(), n);
  return values;
}

/// sin(x) exp(y) + 3 x
Graph example() {
  Graph graph(2);
  const int product = graph.add(Op::multiply, graph.add(Op::sin, 0), graph.add(Op::exp, 1));
  graph.outputs = {graph.add(Op::add, product, graph.add(Op::multiply, 0, graph.constant(3)))};
  return graph;
}

}  // namespace

TEST(a_parsed_graph_computes_what_its_codes_say) {
  const auto graph =
      parse({code(Op::input), 0, 0, 0, code(Op::constant), 0, 0, 0, code(Op::divide), 1, 0, 0}, {2});
  const Values points = random_points(1, 1);
  CHECK_NEAR(evaluate(*compile("f", graph), points, 1)[0][0], 2 / points[0][0], 0);
}

TEST(malformed_graphs_are_refused) {
  using Error = std::invalid_argument;
  CHECK_THROWS(Error, "four codes", parse({0, 0, 0, 0, 0}, {0}));
  CHECK_THROWS(Error, "inputs", parse({}, {}, -1));
  CHECK_THROWS(Error, "unknown operation", parse({-1, 0, 0, 0}, {0}));
  CHECK_THROWS(Error, "unknown operation", parse({code(Op::affine), 0, 0, 0}, {0}));
  CHECK_THROWS(Error, "reads input 1", parse({code(Op::input), 1, 0, 0}, {0}));
  CHECK_THROWS(Error, "before it is defined", parse({code(Op::sin), 0, 0, 0}, {0}));
  CHECK_THROWS(Error, "before it is defined", parse({code(Op::input), 0, 0, 0}, {1}));
}

TEST(constants_fold_and_repeats_merge) {
  Graph graph(2);
  CHECK(graph.number(graph.add(Op::hypot, graph.constant(3), graph.constant(4))) == 5.0);
  CHECK(graph.add(Op::add, 0, 1) == graph.add(Op::add, 1, 0));
  CHECK(graph.add(Op::subtract, 0, 1) != graph.add(Op::subtract, 1, 0));
  CHECK(graph.add(Op::multiply, graph.constant(1), 1) == 1);
}

TEST(a_tape_handles_tiles_of_any_length) {
  const auto function = compile("f", example());
  for (const std::size_t n : {0, 1, 7, 8, 9, 257, 2049}) {
    const Values points = random_points(2, n);
    const Values values = evaluate(*function, points, n);
    for (std::size_t p = 0; p < n; ++p) {
      CHECK_NEAR(values[0][p], (std::sin(points[0][p]) * std::exp(points[1][p])) + (3 * points[0][p]), 1e-14);
    }
  }
}

TEST(random_tapes_agree_with_a_walk_over_their_nodes) {
  constexpr std::array kChoices{Op::add, Op::subtract, Op::multiply, Op::sin, Op::cos, Op::tanh, Op::maximum};
  constexpr std::size_t kPoints = 11;
  const Values points = random_points(3, kPoints);
  std::mt19937 engine(1);
  for (int trial = 0; trial < 200; ++trial) {
    Graph graph(3);
    std::vector<int> nodes{0, 1, 2, graph.constant(0.7)};
    Values expected = points;
    expected.emplace_back(kPoints, 0.7);
    while (nodes.size() < 30) {
      const Op op = kChoices[engine() % kChoices.size()];
      const std::size_t a = engine() % nodes.size();
      const std::size_t b = engine() % nodes.size();
      nodes.push_back(graph.add(op, nodes[a], kOps[code(op)].arity == 2 ? nodes[b] : 0));
      auto& row = expected.emplace_back(kPoints);
      for (std::size_t p = 0; p < kPoints; ++p) row[p] = apply(op, expected[a][p], expected[b][p], 0);
    }
    // An output may be an input, a constant or another output.
    const std::array<std::size_t, 5> chosen{29, 28, 29, engine() % 30, engine() % 4};
    for (const std::size_t i : chosen) graph.outputs.push_back(nodes[i]);
    const Values values = evaluate(*compile("f", graph), points, kPoints);
    for (std::size_t j = 0; j < chosen.size(); ++j) {
      for (std::size_t p = 0; p < kPoints; ++p) CHECK_NEAR(values[j][p], expected[chosen[j]][p], 1e-11);
    }
  }
}

TEST(a_gradient_matches_the_one_worked_out_by_hand) {
  const Values points = random_points(2, 20);
  const Values values = evaluate(*with_gradient(compile("f", example()), 0), points, 20);
  for (std::size_t p = 0; p < 20; ++p) {
    CHECK_NEAR(values[1][p], (std::cos(points[0][p]) * std::exp(points[1][p])) + 3, 1e-14);
    CHECK_NEAR(values[2][p], std::sin(points[0][p]) * std::exp(points[1][p]), 1e-14);
  }
}

namespace {

/// The cubic spline through a³ b², which is that polynomial.
Graph surface() {
  const std::vector<double> knots{-3, -1, 0.5, 1, 3};
  std::vector<double> values;
  for (const double a : knots) {
    for (const double b : knots) values.push_back(a * a * a * b * b);
  }
  Graph graph(2);
  graph.outputs = {graph.add(*interpolate(knots, knots, values, "cubic"), 0, 1)};
  return graph;
}

}  // namespace

TEST(a_table_is_differentiated_enclosed_and_listed) {
  const auto [codes, values] = surface().list();
  const Graph graph = Graph::parse(2, codes, values, surface().outputs);
  const Values points = random_points(2, 50);
  const Values found = evaluate(*with_gradient(compile("f", graph), 0), points, 50);
  for (std::size_t p = 0; p < 50; ++p) {
    const double a = points[0][p];
    const double b = points[1][p];
    CHECK_NEAR(found[0][p], a * a * a * b * b, 1e-11);
    CHECK_NEAR(found[1][p], 3 * a * a * b * b, 1e-11);
    CHECK_NEAR(found[2][p], 2 * a * a * a * b, 1e-11);
    CHECK(enclose(graph, std::array{Interval{a - 0.7, a + 0.1}, Interval{b - 0.1, b + 0.7}})[graph.outputs[0]]
              .holds(found[0][p]));
  }
  CHECK_THROWS(std::invalid_argument, "cut short",
               Graph::parse(2, codes, std::span(values).first(values.size() - 1), {}));
}

TEST(the_slopes_of_logarithms_and_of_the_normal_quantile) {
  for (const Op op : {Op::log2, Op::log10, Op::ndtri}) {
    Graph graph(1);
    graph.outputs = {graph.add(op, 0)};
    const Values found = evaluate(*with_gradient(compile("f", graph), 0), {std::vector(padded(1), 0.2)}, 1);
    CHECK_NEAR(found[1][0], (apply(op, 0.2 + 1e-6, 0, 0) - apply(op, 0.2 - 1e-6, 0, 0)) / 2e-6, 1e-8);
  }
  CHECK_NEAR(levyfbsde::ndtri(0.975), 1.959963984540054, 1e-15);
}

TEST(the_public_table_takes_numbers_and_symbols) {
  const levyfbsde::Table rate({0, 0.3}, {1, 2}, "step");
  const levyfbsde::Table plane({0, 1}, {0, 2}, {{0, 2}, {1, 3}});
  CHECK(rate(0.3) == 2 && rate(-1) == 1 && plane(0.5, 1) == 1.5);
  const auto traced = bind_callable<double, double>([=](auto t, auto x) { return rate(t) * plane(t, x); },
                                                    {"f", {0, 1, 2}, {0, 0}});
  const Values points = random_points(2, 20);
  const Values found = evaluate(*traced.function, points, 20);
  CHECK(traced.function->graph() != nullptr);
  for (std::size_t p = 0; p < 20; ++p)
    CHECK_NEAR(found[0][p], rate(points[0][p]) * plane(points[0][p], points[1][p]), 1e-15);
  CHECK_THROWS(std::invalid_argument, "x[1] = 0 comes after", levyfbsde::Table({1, 0}, {1, 2}));
  CHECK_THROWS(std::invalid_argument, "two arguments", plane(1.0));
}
