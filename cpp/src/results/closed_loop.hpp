// The forward equation under a solution's own feedback.
#pragma once

#include "model/model.hpp"

namespace levyfbsde::detail {

/// Its state has any feedback after x. An event at each grid time sets that, after the problem's own events.
ForwardEquation closed_loop(const ModelPtr& model);

}  // namespace levyfbsde::detail
