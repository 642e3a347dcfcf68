// From the basis that the user names, or from the problem, to features and a space.
#pragma once

#include <cstddef>
#include <cstdint>
#include <stdexcept>
#include <string>

#include "forward/level.hpp"
#include "model/model.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

/// A basis as the user names it.
struct BasisChoice {
  enum class Kind : std::uint8_t { automatic, polynomial, spline, local };
  Kind kind = Kind::automatic;
  int degree = 0;
  int pieces = 0;        // intervals or cells, along each feature
  FunctionPtr features;  // of (t, x); null for x itself
};

struct Regressors {
  Features features;
  SpaceSpecification specification;
};

/// Refuses a basis that is too large, or too large for `paths`.
Regressors given_basis(const Problem& problem, const BasisChoice& choice, std::size_t paths);

/// A basis that suits the problem and a fit on `paths` paths. Each unit of `richness` gives it more knots,
/// degrees and terms. `kink_knots` is as in a Plan.
Regressors automatic_basis(const Problem& problem, const Level& level, std::size_t paths, int richness,
                           double kink_knots, std::uint64_t seed, const Control& control);

/// In words, the terms that a fitted model uses.
std::string describe_terms(const Model& model);

/// A basis has more functions than the paths can fit.
struct TooFewPaths : std::invalid_argument {
  using std::invalid_argument::invalid_argument;
};

/// Throws TooFewPaths unless `paths` are enough for a basis of that size.
void require_paths(double size, std::size_t paths);

}  // namespace levyfbsde::detail
