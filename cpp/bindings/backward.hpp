// The handles by which Python holds a problem and a model.
#pragma once

#include "hedges/hedges.hpp"

namespace levyfbsde::bindings {

/// What Python holds as `_core.Problem`.
struct ProblemHandle {
  detail::ProblemPtr problem;
};

/// What Python holds as `_core.Model`. A model that was read has no hedges, since it may lack the functions
/// for one.
struct ModelHandle {
  detail::ModelPtr model;
  detail::HedgesPtr hedges;

  [[nodiscard]] detail::HedgesPtr ready() const { return hedges ? hedges : detail::Hedges::complete(model); }
};

}  // namespace levyfbsde::bindings
