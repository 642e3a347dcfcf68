#include "forward/verbs/noise_sums.hpp"

#include <algorithm>

#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

NoiseSums::NoiseSums(const Dynamics& dynamics, const Level& level, bool thins, std::size_t width)
    : dynamics_(dynamics),
      level_(level),
      thins_(thins),
      rows_(dynamics.equation.brownians + dynamics.equation.measures(), width) {}

void NoiseSums::start(std::size_t n) {
  for (std::size_t i = 0; i < rows_.size(); ++i) fill(rows_[i], n, 0);
}

void NoiseSums::on_jumps(std::size_t channel, const Jumps& jumps) {
  const std::vector<int>& measures = dynamics_.blocks[channel].measures;
  double* const* sums = rows_.from(dynamics_.equation.brownians);
  for (std::size_t i = 0; i < jumps.count; ++i) {
    const int j = measures[jumps.source[i]];
    const bool kept = !thins_ || jumps.level[i] <= level_.measures[j].truncation;
    sums[j][jumps.path[i]] += kept ? jumps.size[i] : 0;
  }
}

void NoiseSums::on_round(std::size_t channel, const Round& round) {
  const auto add = [&](double* row, double factor, const double* increment) {
    if (round.path == nullptr) combine(row, round.n, {{1, row}, {factor, increment}});
    for (std::size_t p = 0; round.path != nullptr && p < round.n; ++p)
      row[round.path[p]] += factor * increment[p];
  };
  const double* const* increment = round.increments + 1;
  for (const int i : dynamics_.blocks[channel].brownians) add(rows_[i], 1, *increment++);
  for (const int j : dynamics_.blocks[channel].measures) {
    const TruncatedMeasure& cut = level_.measures[j];
    if (cut.gaussian) add(rows_[dynamics_.equation.brownians + j], cut.root[0][0], *increment);
    increment += cut.stand_ins();
  }
  on_jumps(channel, round.jumps);
}

void NoiseSums::read(std::size_t source, double t, double* out, std::size_t n) const {
  const ForwardEquation& equation = dynamics_.equation;
  double mean = 0;
  if (const int j = static_cast<int>(source) - equation.brownians; j >= 0) {
    const auto draws = [&](const Block& block) { return std::ranges::count(block.measures, j) > 0; };
    if (equation.intensity || equation.levy[j].dimension() > 0 ||
        std::ranges::none_of(dynamics_.blocks, draws))
      return fill(out, n, 0);
    mean = level_.measures[j].exact ? equation.levy[j].mean() : level_.measures[j].series->compensator();
  }
  combine(out, n, {{1, rows_[source]}}, -mean * t);
}

}  // namespace levyfbsde::detail
