// What a field of an equation accepts: a constant or a function.
#pragma once

#include <concepts>
#include <functional>
#include <initializer_list>
#include <span>
#include <type_traits>
#include <utility>
#include <vector>

#include "levyfbsde/detail/callable.hpp"

namespace levyfbsde {

/// An argument with components. A generic lambda gets a std::span<const Symbol> in its place.
using Vector = std::span<const double>;

/// What a function in `with_feedback` gets after its usual arguments. For a system, z and gamma hold the
/// entries of each component in turn. A driver and an integrand get only the control.
template <class T = double>
struct Feedback {
  std::span<const T> y;
  std::span<const T> z;
  std::span<const T> gamma;
  std::span<const T> control;
};

namespace detail {

template <class F>
struct WithFeedback {
  F function;
};

}  // namespace detail

/// Marks a drift, diffusion, jump, intensity, driver or integrand whose last parameter is a Feedback.
template <class F>
detail::WithFeedback<F> with_feedback(F function) {
  return {std::move(function)};
}

/// A constant, or a function of `Arguments` that gives a number, a range of numbers or a range of rows.
///
/// A generic lambda is called once on symbols, and its trace runs with vector instructions and exact
/// derivatives. Any other callable is inlined in a loop over points, which all threads run at once.
template <class... Arguments>
class Coefficient {
 public:
  Coefficient() = default;

  template <class F>
    requires(!std::same_as<F, Coefficient> &&
             (std::is_invocable_v<const F&, detail::Over<Arguments, Symbol>...> ||
              std::is_invocable_v<const F&, Arguments...>))
  Coefficient(F function)
      : bind_([function = std::move(function)](const detail::Call& call) {
          return detail::bind_callable<Arguments...>(function, call);
        }) {}

  template <class F>
    requires(std::is_invocable_v<const F&, detail::Over<Arguments, Symbol>..., Feedback<Symbol>> ||
             std::is_invocable_v<const F&, Arguments..., Feedback<>>)
  Coefficient(detail::WithFeedback<F> given)
      : bind_([function = std::move(given.function)](const detail::Call& call) {
          constexpr bool kTraces =
              std::is_invocable_v<const F&, detail::Over<Arguments, Symbol>..., Feedback<Symbol>>;
          using T = std::conditional_t<kTraces, Symbol, double>;
          using Entries = std::span<const T>;
          const auto spread = [function](detail::Over<Arguments, T>... usual, Entries y, Entries z,
                                         Entries gamma, Entries control) {
            return function(usual..., Feedback<T>{y, z, gamma, control});
          };
          return detail::bind_callable<Arguments..., Vector, Vector, Vector, Vector>(
              spread, detail::with_offered(call));
        }) {}

  Coefficient(double value) : Coefficient(constant(value)) {}
  Coefficient(std::vector<double> entries) : Coefficient(constant(std::move(entries))) {}
  Coefficient(std::vector<std::vector<double>> rows) : Coefficient(constant(std::move(rows))) {}
  template <class = void>  // so that it loses the tie for {{a}, {b}}, which is a column
  Coefficient(std::initializer_list<double> entries) : Coefficient(std::vector<double>(entries)) {}
  Coefficient(std::initializer_list<std::initializer_list<double>> rows)
      : Coefficient(std::vector<std::vector<double>>(rows.begin(), rows.end())) {}

  /// Whether it was given.
  explicit operator bool() const { return static_cast<bool>(bind_); }

  /// For the library's own use.
  [[nodiscard]] detail::Bound bind(const detail::Call& call) const { return bind_(call); }

 private:
  template <class Value>
  static auto constant(Value value) {
    return [value = std::move(value)](const detail::Over<Arguments, Symbol>&...) { return value; };
  }

  std::function<detail::Bound(const detail::Call&)> bind_;
};

}  // namespace levyfbsde
