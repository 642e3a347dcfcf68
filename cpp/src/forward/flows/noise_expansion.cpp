// With ā the mean of a at centre ± a U / √2, and D_V the derivative of a along a V, the integral is
//
//     ā W + (D_W W - h Σ_j D_j a_j) / 2 + (D_U W - D_W U) / √8.
//
// The last term has the moments of the Lévy areas. If every entry reads only what its own Brownian motion
// drives, it vanishes and U = √h will do, which is Platen's explicit scheme.
#include "forward/flows/noise_expansion.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>

namespace levyfbsde::detail {
namespace {

constexpr double kRootHalf = std::numbers::sqrt2 / 2;

/// Which Brownian motions drive the components that the entries read.
struct Coupling {
  Coupling(const VectorFields& fields, const std::vector<std::vector<Dependence>>& reads,
           const std::vector<std::vector<int>>& entries_in_row)
      : sees_own(reads.size()) {
    for (std::size_t e = 0; e < reads.size(); ++e) {
      for (const Dependence& on : reads[e]) {
        for (const int other : entries_in_row[on.component]) {
          additive = false;
          if (fields.places[other].column == fields.places[e].column) {
            sees_own[e] = true;
          } else {
            commutes = false;
          }
        }
        if (!commutes && sees_own[e]) break;
      }
    }
  }

  bool additive = true;
  bool commutes = true;
  std::vector<bool> sees_own;  // by entry
};

}  // namespace

NoiseExpansion expand_noise(const VectorFields& fields, const std::vector<std::vector<Dependence>>& reads,
                            Coordinates& coordinates, const StepNoise& noise, const Expressions& start,
                            const Expressions& centre, const Expressions& damping) {
  const auto d = static_cast<int>(centre.size());
  const auto count = static_cast<int>(fields.places.size());
  NoiseExpansion result{Expressions(d), Expressions(d), {}, std::vector<std::vector<int>>(d)};
  if (count == 0) return result;
  for (int e = 0; e < count; ++e) result.entries_in_row[fields.places[e].row].push_back(e);
  const Coupling coupling(fields, reads, result.entries_in_row);
  const Expression& h = noise.length;
  const Expression t = noise.t + (h * 0.5);
  const Expression root = sqrt(h);
  const Expressions& w = noise.brownian;

  // The start shares work with the drift, but at a bound its noise has not yet begun.
  const bool bounded = std::ranges::any_of(iota(d), [&](int i) { return coordinates.bounded(i); });
  const Expressions& base = coupling.additive || bounded ? centre : start;
  const Expressions a = coordinates.evaluate(fields.diffusion, t, base);
  const auto times = [&](const Expressions& vector) {
    Expressions product(d);
    for (int e = 0; e < count; ++e) product[fields.places[e].row] += a[e] * vector[fields.places[e].column];
    for (int i = 0; i < d; ++i) product[i] = product[i] * damping[i];
    return product;
  };

  Expressions u(fields.brownians, root);
  for (const auto& [row, column] : fields.places) {
    if (!coupling.commutes && u[column] == root) u[column] = noise.auxiliary();
  }
  Expressions above = centre;
  Expressions below = centre;
  const Expressions spread = coupling.additive ? Expressions(d) : times(u);
  for (int i = 0; i < d; ++i) {
    Expression move = spread[i] * kRootHalf;
    if (coordinates.bounded(i) && !move.zero()) {
      const auto [bound, inward] = coordinates.nearest_bound(i, centre[i]);
      const Expression room = (centre[i] - bound) * inward;
      move = min(max(move, -room), room);
    }
    above[i] += move;
    below[i] += -move;
  }
  const Expressions a_above = coordinates.evaluate(fields.diffusion, t, above);
  const Expressions a_below = coordinates.evaluate(fields.diffusion, t, below);

  Expressions along_w(count);
  Expressions ito(count);
  if (!coupling.commutes) {
    std::vector<Coordinates::Direction> columns(fields.brownians, {{}, {}, root});
    for (int e = 0; e < count; ++e) {
      const auto [row, column] = fields.places[e];
      columns[column].move.emplace_back(row, a[e] * damping[row]);
      if (coupling.sees_own[e]) columns[column].outputs.push_back(e);
    }
    const auto slopes = coordinates.differentiate(fields.diffusion, reads, t, base, columns);
    for (std::size_t k = 0; k < columns.size(); ++k) {
      for (std::size_t j = 0; j < slopes[k].size(); ++j) ito[columns[k].outputs[j]] = slopes[k][j];
    }
    Coordinates::Direction all{{}, iota(count)};
    for (const Expression& amount : times(w))
      all.move.emplace_back(static_cast<int>(all.move.size()), amount);
    along_w = coordinates.differentiate(fields.diffusion, reads, t, base, {all})[0];
  }

  for (int e = 0; e < count; ++e) {
    const auto [row, k] = fields.places[e];
    const Expression mean = (a_above[e] + a_below[e]) * 0.5;
    const Expression along_u = (a_above[e] - a_below[e]) * kRootHalf;
    result.entries.push_back(mean);
    result.variance[row] += ((a_above[e] * a_above[e]) + (a_below[e] * a_below[e])) * 0.5;
    result.integral[row] += mean * w[k];
    if (coupling.commutes) {
      result.integral[row] += along_u * (((w[k] * w[k]) - h) * (0.5 / root));
    } else {
      result.integral[row] +=
          (along_w[e] * (w[k] - (u[k] * kRootHalf)) + (along_u * w[k] * kRootHalf) - (ito[e] * h)) * 0.5;
    }
  }
  for (Expression& variance : result.variance) variance = variance * h;
  return result;
}

}  // namespace levyfbsde::detail
