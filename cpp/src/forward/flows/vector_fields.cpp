#include "forward/flows/vector_fields.hpp"

#include <algorithm>
#include <cmath>
#include <map>
#include <utility>

#include "forward/flows/jump_fields.hpp"

namespace levyfbsde::detail {
namespace {

/// For each row, its entries by column.
using SparseRows = std::vector<std::map<int, Expression>>;

VectorFields compile_fields(Composer& composer, const std::vector<bool>& logarithmic,
                            const Expressions& drift, const SparseRows& rows, int brownians) {
  VectorFields fields{logarithmic, composer.compile("drift", drift), nullptr, {}, brownians};
  Expressions entries;
  for (int i = 0; i < std::ssize(rows); ++i) {
    for (const auto& [column, value] : rows[i]) {
      if (value.zero()) continue;
      fields.places.push_back({i, column});
      entries.push_back(value);
    }
  }
  fields.diffusion = composer.compile("diffusion", entries);
  return fields;
}

std::vector<bool> find_factors(const VectorFields& fields, const std::vector<bool>& bounded,
                               const Probes& probes) {
  std::vector<bool> read(bounded.size());
  std::vector<bool> noisy(bounded.size());
  std::vector<bool> autonomous = bounded;
  const auto dependence = probes.dependence(*fields.diffusion, fields.logarithmic);
  for (std::size_t e = 0; e < fields.places.size(); ++e) {
    const int row = fields.places[e].row;
    noisy[row] = true;
    for (const Dependence& on : dependence[e]) {
      if (on.component == row) continue;
      read[on.component] = true;
      autonomous[row] = false;
    }
  }
  for (std::size_t i = 0; i < read.size(); ++i) read[i] = read[i] && noisy[i] && autonomous[i];
  return read;
}

/// Rotates the noise so that each factor in turn has a Brownian motion of its own, which is `claimed`. Any
/// fixed rotation leaves the law as it is, so it is enough that this one fits at a probe.
std::vector<Givens> align(const VectorFields& fields, const std::vector<bool>& is_factor,
                          const Probes& probes, std::vector<bool>& claimed) {
  const Rows values = probes.evaluate(*fields.diffusion);
  std::vector<Givens> rotations;
  for (int i = 0; i < std::ssize(is_factor); ++i) {
    std::vector<double> row(is_factor[i] ? fields.brownians : 0);
    const auto loads = [](double value) { return std::isnormal(value); };
    for (std::size_t p = 0; is_factor[i] && p < probes.size() && std::ranges::none_of(row, loads); ++p) {
      for (std::size_t e = 0; e < fields.places.size(); ++e) {
        if (fields.places[e].row == i) row[fields.places[e].column] = values[e][p];
      }
    }
    if (std::ranges::none_of(row, loads)) continue;
    for (const Givens& rotation : rotations) rotation.rotate(row[rotation.first], row[rotation.second]);
    int own = -1;
    for (int k = 0; k < fields.brownians; ++k) {
      if (claimed[k] || !loads(row[k])) continue;
      if (own < 0) {
        claimed[own = k] = true;
        continue;
      }
      const double length = std::hypot(row[own], row[k]);
      rotations.push_back({own, k, row[own] / length, row[k] / length});
      row[own] = length;
    }
  }
  return rotations;
}

}  // namespace

VectorFields between_jumps(const ForwardEquation& equation, const Block& block, const Level& level,
                           const std::vector<bool>& logarithmic) {
  Composer composer(1 + block.dimension());
  auto [drift, diffusion, jump] = block.compose(composer);
  const auto own_units = [&](const Expression& value, int i) {
    if (!logarithmic[i] || value.zero()) return value;
    return divide_out(value, composer.input(1 + i)).value_or(value / composer.input(1 + i));
  };
  for (int i = 0; i < block.dimension(); ++i) drift[i] = own_units(drift[i], i);
  SparseRows rows(block.dimension());
  for (std::size_t e = 0; e < diffusion.size(); ++e) {
    const Entry& entry = block.diffusion[e];
    rows[entry.row][entry.column] = own_units(diffusion[e], entry.row);
  }
  int brownians = static_cast<int>(block.brownians.size());
  std::vector<int> stand_ins;
  stand_ins.reserve(block.measures.size());
  for (const int j : block.measures)
    stand_ins.push_back(std::exchange(brownians, brownians + level.measures[j].stand_ins()));
  for (std::size_t e = 0; e < jump.size(); ++e) {
    const Entry& entry = block.jump[e];
    const TruncatedMeasure& measure = level.measures[block.measures[entry.column]];
    const Expression loading = own_units(jump[e], entry.row);
    drift[entry.row] += loading * measure.drift;
    if (measure.gaussian) rows[entry.row][stand_ins[entry.column]] = loading * measure.root[0][0];
  }
  std::optional<Probes> probes;
  for (std::size_t j = 0; j < block.general.size(); ++j) {
    if (!probes) probes.emplace(equation, block, level);
    const JumpTerm& term = block.general[j];
    const JumpFields fields = jump_fields(composer, equation, term, block.measures[j], level, *probes);
    for (std::size_t m = 0; m < term.moved.size(); ++m) {
      const int i = term.moved[m];
      drift[i] += own_units(fields.drift[m], i);
      for (int k = stand_ins[j]; const Expressions& column : fields.stand_ins)
        rows[i][k++] = own_units(column[m], i);
    }
  }
  for (int i = 0; i < block.dimension(); ++i) {
    if (!logarithmic[i]) continue;
    for (const auto& [column, value] : rows[i]) drift[i] += value * value * -0.5;  // Itô's formula
  }
  return compile_fields(composer, logarithmic, drift, rows, brownians);
}

std::optional<FactorSplit> split_factors(const VectorFields& fields, const std::vector<bool>& bounded,
                                         const Probes& probes) {
  if (bounded.size() < 2 || std::ranges::find(bounded, true) == bounded.end()) return std::nullopt;
  const std::vector<bool> is_factor = find_factors(fields, bounded, probes);
  if (std::ranges::find(is_factor, true) == is_factor.end()) return std::nullopt;
  std::vector<bool> claimed(fields.brownians);
  std::vector<Givens> rotations = align(fields, is_factor, probes, claimed);

  Composer composer(fields.drift->inputs());
  const Expressions arguments = composer.inputs(fields.drift->inputs());
  const Expressions entries = composer.call(fields.diffusion, arguments);
  SparseRows rest(bounded.size());
  SparseRows factors(bounded.size());
  for (std::size_t e = 0; e < entries.size(); ++e)
    rest[fields.places[e].row][fields.places[e].column] = entries[e];
  Expressions rest_drift = composer.call(fields.drift, arguments);
  Expressions factor_drift(bounded.size());
  for (std::size_t i = 0; i < rest.size(); ++i) {
    auto& row = rest[i];
    for (const Givens& rotation : rotations) {
      if (row.contains(rotation.first) || row.contains(rotation.second))
        rotation.rotate(row[rotation.first], row[rotation.second]);
    }
    for (auto& [column, value] : row) {
      if (claimed[column]) std::swap(factors[i][column], value);
    }
    if (is_factor[i]) std::swap(factor_drift[i], rest_drift[i]);
  }
  return FactorSplit{is_factor, std::move(rotations),
                     compile_fields(composer, fields.logarithmic, factor_drift, factors, fields.brownians),
                     compile_fields(composer, fields.logarithmic, rest_drift, rest, fields.brownians)};
}

}  // namespace levyfbsde::detail
