#pragma once

#include "backward/guide.hpp"

namespace levyfbsde::bindings {

/// What Python holds as `_core.Problem`.
struct ProblemHandle {
  detail::ProblemPtr problem;
};

/// What Python holds as `_core.Model`. A model that was read has no guide, since it may lack the functions
/// for one.
struct ModelHandle {
  detail::ModelPtr model;
  detail::GuidePtr guide;

  [[nodiscard]] detail::GuidePtr ready() const { return guide ? guide : detail::Guide::complete(model); }
};

}  // namespace levyfbsde::bindings
