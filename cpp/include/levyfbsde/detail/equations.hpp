// Problems as the core takes them: flat lists of functions, whichever language they were written in.
#pragma once

#include <vector>

#include "levyfbsde/detail/function.hpp"
#include "levyfbsde/measures.hpp"

namespace levyfbsde::detail {

/// The coefficients take (t, x). Each gives one entry per component if it is diagonal, else its rows in turn.
struct ForwardEquation {
  std::vector<double> x0;
  double horizon = 0;
  FunctionPtr drift;
  FunctionPtr diffusion;
  FunctionPtr jump;
  std::vector<Measure> levy;
  int brownians = 0;
  bool diagonal_diffusion = true;
  bool diagonal_jump = false;
  std::vector<double> lower{};  // where the process stays: an entry for each component, or none
  std::vector<double> upper{};

  [[nodiscard]] int dimension() const { return static_cast<int>(x0.size()); }
  [[nodiscard]] int measures() const { return static_cast<int>(levy.size()); }
  /// Throws std::invalid_argument unless the parts fit together.
  void validate() const;
};

struct BackwardEquation {
  ForwardEquation forward;
  FunctionPtr terminal;          // of x
  FunctionPtr driver;            // of (t, x, y, z, gamma); may be null
  std::vector<FunctionPtr> rho;  // one for each measure, or none
  FunctionPtr obstacle;          // of (t, x); may be null
  std::vector<double> exercise;  // none means every grid time

  void validate() const;
};

}  // namespace levyfbsde::detail
