#include "results/closed_loop.hpp"

#include <algorithm>
#include <memory>
#include <utility>

#include "model/evaluator.hpp"

namespace levyfbsde::detail {
namespace {

/// From t, x and the feedback so far, to x and the new feedback. All points of a call have one time.
class FeedbackEvent final : public Function {
 public:
  FeedbackEvent(ModelPtr model, int states)
      : Function("the feedback", 1 + states, states), model_(std::move(model)) {}

  void evaluate(const double* const* in, double* const* out, std::size_t n) const override {
    if (n == 0) return;
    const int d = model_->problem->dimension();
    Evaluator evaluator(*model_, n);
    evaluator.visit(nearest(model_->level.grid, in[0][0]), in + 1, n);
    for (int i = 0; i < outputs(); ++i)
      std::copy_n(i < d ? in[1 + i] : evaluator.feedback().held()[i - d], n, out[i]);
  }

 private:
  ModelPtr model_;
};

}  // namespace

ForwardEquation closed_loop(const ModelPtr& model) {
  const Problem& problem = *model->problem;
  ForwardEquation equation = problem.feedback ? problem.feedback->held : problem.equation.forward;
  equation.common_numbers = false;
  std::ranges::copy(problem.equation.forward.x0, equation.x0.begin());
  if (problem.equation.forward.starts.empty()) equation.starts.clear();
  if (problem.feedback)
    equation.events.push_back(
        {model->level.grid, std::make_shared<FeedbackEvent>(model, equation.dimension())});
  return equation;
}

}  // namespace levyfbsde::detail
