#include "functions/checked.hpp"

#include <algorithm>
#include <cmath>

#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

std::string describe(const double* const* rows, int count, std::size_t p) {
  constexpr int kShown = 8;
  if (count == 1) return text(rows[0][p]);
  std::string result = "[";
  for (int i = 0; i < std::min(count, kShown); ++i) result += text(i > 0 ? ", " : "", rows[i][p]);
  return result + (count > kShown ? ", ...]" : "]");
}

void report_not_finite(const std::string& name, double value, double t, const double* const* x, int dimension,
                       std::size_t p, const std::string& more) {
  throw NumericalError(
      text(name, " gave ", std::isnan(value) ? "nan" : text(value), " at t = ", t,
           ", x = ", describe(x, dimension, p), more,
           "; if the exact process never goes there, give the SDE bounds=(lower, upper). Otherwise make it "
           "finite there, with np.maximum or np.clip (a step or a fitted "
           "value can leave the exact range), or use more steps and paths if the values blow up"));
}

std::size_t first_not_finite(const double* row, std::size_t n) {
  if (arithmetic().all_finite(row, n)) return n;
  return std::find_if(row, row + n, [](double value) { return !std::isfinite(value); }) - row;
}

void evaluate_checked(const Function& function, const double* const* in, double* const* out, std::size_t n,
                      double t, int dimension) {
  function.evaluate(in, out, n);
  for (int j = 0; j < function.outputs(); ++j) {
    if (const std::size_t p = first_not_finite(out[j], n); p < n) {
      report_not_finite(function.name(), out[j][p], t, in + function.inputs() - dimension, dimension, p);
    }
  }
}

}  // namespace levyfbsde::detail
