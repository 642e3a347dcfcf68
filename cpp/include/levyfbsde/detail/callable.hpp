// Turns a user's callable into a Function: by a trace if it takes symbols, else by a loop that inlines it.
#pragma once

// Not <cmath>: with that alone an unqualified abs(x) of a double would be the abs of an int.
#include <math.h>

#include <array>
#include <cstddef>
#include <memory>
#include <ranges>
#include <span>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#include "levyfbsde/detail/function.hpp"
#include "levyfbsde/symbol.hpp"

namespace levyfbsde::detail {

/// A result's axes. Each is -1 where there is no such axis.
struct Extent {
  int rows = -1;
  int columns = -1;
  bool operator==(const Extent&) const = default;
};

/// What a coefficient is called with.
struct Call {
  std::string name;
  std::vector<int> starts;     // argument i is the inputs from starts[i] up to starts[i + 1]
  std::vector<double> point;   // inputs at which it is defined
  std::vector<int> offered{};  // the entries of y, z, gamma and the control, if it may read any of those
};

/// With those four as further arguments.
Call with_offered(Call call);

struct Bound {
  FunctionPtr function;
  Extent extent;
};

struct Tracer {
  static std::vector<Symbol> inputs(const Call& call);
  static Bound finish(const Call& call, std::span<const Symbol> inputs, std::span<const Symbol> outputs,
                      Extent extent);
};

[[noreturn]] void refuse_ragged(const std::string& name);

/// An argument, with T in place of double.
template <class Argument, class T>
using Over = std::conditional_t<std::is_same_v<Argument, double>, T, std::span<const T>>;

/// The extent of a number, a range of numbers, or a range of rows.
template <class Result>
Extent extent_of(const Result& result, const std::string& name) {
  Extent extent;
  if constexpr (std::ranges::range<Result>) {
    extent.rows = static_cast<int>(std::ranges::distance(result));
    if constexpr (std::ranges::range<std::ranges::range_value_t<Result>>) {
      for (const auto& row : result) {
        const auto length = static_cast<int>(std::ranges::distance(row));
        if (extent.columns >= 0 && length != extent.columns) refuse_ragged(name);
        extent.columns = length;
      }
    }
  }
  return extent;
}

template <class Result, class Take>
void each_entry(const Result& result, const Take& take) {
  if constexpr (std::ranges::range<Result>) {
    for (const auto& entry : result) each_entry(entry, take);
  } else {
    take(result);
  }
}

/// Calls `function` on one point.
template <class... Arguments, class F, class T>
auto call_at(const F& function, const T* point, const std::vector<int>& starts) {
  const auto argument = [&]<class Argument>(std::type_identity<Argument>, std::size_t i) {
    if constexpr (std::is_same_v<Argument, double>) {
      return point[starts[i]];
    } else {
      return std::span<const T>(point + starts[i], point + starts[i + 1]);
    }
  };
  return [&]<std::size_t... I>(std::index_sequence<I...>) {
    return function(argument(std::type_identity<Arguments>(), I)...);
  }(std::index_sequence_for<Arguments...>());
}

template <class F, class... Arguments>
class Inlined final : public Function {
 public:
  Inlined(const Call& call, F function, Extent extent)
      : Function(call.name, call.starts.back(), abs(extent.rows) * abs(extent.columns)),
        function_(std::move(function)),
        starts_(call.starts),
        extent_(extent) {}

  void evaluate(const double* const* in, double* const* out, std::size_t n) const override {
    if constexpr ((std::is_same_v<Arguments, double> && ...)) {
      [&]<std::size_t... I>(std::index_sequence<I...>) {
        const std::array rows{in[I]...};
        for (std::size_t p = 0; p < n; ++p) store(function_(double{rows[I][p]}...), out, p);
      }(std::index_sequence_for<Arguments...>());
    } else {
      std::vector<double> point(starts_.back());
      for (std::size_t p = 0; p < n; ++p) {
        for (std::size_t i = 0; i < point.size(); ++i) point[i] = in[i][p];
        store(call_at<Arguments...>(function_, point.data(), starts_), out, p);
      }
    }
  }

 private:
  template <class Result>
  void store(const Result& result, double* const* out, std::size_t p) const {
    if constexpr (std::ranges::range<Result>) {
      if (extent_of(result, name()) != extent_) refuse_ragged(name());
    }
    each_entry(result, [&](double value) { (*out++)[p] = value; });
  }

  F function_;
  std::vector<int> starts_;
  Extent extent_;
};

template <class... Arguments, class F>
Bound bind_callable(const F& function, const Call& call) {
  if constexpr (std::is_invocable_v<const F&, Over<Arguments, Symbol>...>) {
    const std::vector<Symbol> inputs = Tracer::inputs(call);
    const auto result = call_at<Arguments...>(function, inputs.data(), call.starts);
    std::vector<Symbol> outputs;
    each_entry(result, [&](const Symbol& entry) { outputs.push_back(entry); });
    return Tracer::finish(call, inputs, outputs, extent_of(result, call.name));
  } else {
    const Extent extent =
        extent_of(call_at<Arguments...>(function, call.point.data(), call.starts), call.name);
    return {std::make_shared<Inlined<F, Arguments...>>(call, function, extent), extent};
  }
}

}  // namespace levyfbsde::detail
