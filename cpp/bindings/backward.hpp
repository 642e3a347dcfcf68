// The handles by which Python holds a problem and a model.
#pragma once

#include "hedges/hedges.hpp"
#include "runtime/lazy.hpp"

namespace levyfbsde::bindings {

/// What Python holds as `_core.Problem`.
struct ProblemHandle {
  detail::ProblemPtr problem;
};

/// What Python holds as `_core.Model`. A model that was read gets its hedges on first use, since it may lack
/// the functions for them.
struct ModelHandle {
  detail::ModelPtr model;
  detail::HedgesPtr hedges;
  std::shared_ptr<detail::Lazy<detail::HedgesPtr>> completed =
      std::make_shared<detail::Lazy<detail::HedgesPtr>>();

  [[nodiscard]] detail::HedgesPtr ready() const {
    return hedges ? hedges : completed->get([this] { return detail::Hedges::complete(model); });
  }
};

}  // namespace levyfbsde::bindings
