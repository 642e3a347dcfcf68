// The form in which the core calls any user's function.
#pragma once

#include <cstddef>
#include <exception>
#include <memory>
#include <string>
#include <utility>

namespace levyfbsde::detail {

class Graph;

/// A user's function, evaluated on a tile of points: structure of arrays in and out.
class Function {
 public:
  Function(std::string name, int inputs, int outputs)
      : name_(std::move(name)), inputs_(inputs), outputs_(outputs) {}
  Function(const Function&) = delete;
  Function& operator=(const Function&) = delete;
  virtual ~Function() = default;

  /// Sets out[j][p] from in[i][p] for p < n. Every row has room up to the next multiple of 8 points, which
  /// may be read and overwritten. No output row is an input row. Any thread may call it at any time.
  virtual void evaluate(const double* const* in, double* const* out, std::size_t n) const = 0;
  /// `evaluate`, at points that no path may reach. Returns false if the function refuses them, as a user's
  /// table can.
  [[nodiscard]] virtual bool attempt(const double* const* in, double* const* out, std::size_t n) const {
    try {
      evaluate(in, out, n);
    } catch (const std::exception&) {
      return false;
    }
    return true;
  }

  /// False only where no output depends on that input.
  [[nodiscard]] virtual bool reads(int /*input*/) const { return true; }
  /// The expressions, if the function was traced.
  [[nodiscard]] virtual const Graph* graph() const { return nullptr; }
  /// Whether a call has a high fixed cost, so that tiles should be wide.
  [[nodiscard]] virtual bool wants_wide_tiles() const { return false; }

  [[nodiscard]] const std::string& name() const { return name_; }
  [[nodiscard]] int inputs() const { return inputs_; }
  [[nodiscard]] int outputs() const { return outputs_; }

 private:
  std::string name_;
  int inputs_;
  int outputs_;
};

using FunctionPtr = std::shared_ptr<const Function>;

}  // namespace levyfbsde::detail
