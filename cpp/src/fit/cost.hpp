// Rough, repeatable guesses at the time that a fit or a path takes, in nanoseconds of one core.
#pragma once

#include "model/model.hpp"

namespace levyfbsde::detail {

/// Of one fresh path of a fitted model, over all its steps.
double path_cost(const Model& model);
/// The same if it had another plan's hedge.
double path_cost(const Model& model, const Plan& plan);

/// Of one backward pass of a model that is yet to be fitted.
double fit_cost(const Model& model, bool chooses_terms);

}  // namespace levyfbsde::detail
