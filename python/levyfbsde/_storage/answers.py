"""The numbers of a solution as plain data, whose form changes only with the version."""

import base64
import dataclasses
from typing import Any

import numpy as np

from .._solving.fitting import Fitted
from .._solving.solution import ErrorBudget, Settings, Solution, internals, is_refined
from .placeholders import Incomplete


def _refinement(solution: Solution, whole: bool) -> bool | str:
    """Whether steps are fitted again on finer times; or those fits, if a function will be lacking."""
    fitted = internals(solution).fitted
    if not is_refined(solution) or (whole and not isinstance(fitted, Incomplete)):
        return is_refined(solution)
    return base64.b64encode(fitted.model.write_steps().astype("<f8").tobytes()).decode()


def describe_answer(solution: Solution, whole: bool = True) -> dict[str, Any]:
    """All of a solution but its problem and its fitted functions. Unless `whole`, a part of the problem
    will be left out."""
    _, correction, settings = internals(solution)
    return {
        "settings": dataclasses.asdict(settings),
        "y0": solution.y0,
        "z0": np.asarray(solution.z0).tolist(),
        "gamma0": np.asarray(solution.gamma0).tolist(),
        "standard_error": solution.standard_error,
        "steps": solution.steps,
        "paths": solution.paths,
        "error": None if solution.error is None else dataclasses.asdict(solution.error),
        "lift": correction,
        "refined": _refinement(solution, whole),
        "z0_error": np.asarray(solution.z0_error).tolist(),
        "gamma0_error": np.asarray(solution.gamma0_error).tolist(),
    }


def rebuild_solution(answer: Any, fitted: Fitted) -> Solution:
    """`answer` is taken as it is. Format 1 has no errors of z0 and gamma0. A solution that does not say that
    it is `refined` keeps the values that it had between grid times, and older readers ignore that entry."""
    entries = (answer["z0"], answer["gamma0"], answer.get("z0_error"), answer.get("gamma0_error"))
    z0, gamma0, *bounds = (np.array(v) if isinstance(v, list) else v for v in entries)
    error = None if answer["error"] is None else ErrorBudget(**answer["error"])
    sizes, settings = (answer["steps"], answer["paths"]), Settings(**answer["settings"])
    refined = answer.get("refined")
    if isinstance(refined, str) and isinstance(fitted, Incomplete):
        for model in (fitted.model, fitted.for_gamma):
            model.read_steps(np.frombuffer(base64.b64decode(refined, validate=True), "<f8").astype(float))
    return Solution(
        answer["y0"],
        z0,
        gamma0,
        answer["standard_error"],
        *sizes,
        error,
        fitted,
        answer["lift"],
        settings,
        bounds[0],
        bounds[1],
        isinstance(refined, str) if isinstance(fitted, Incomplete) else refined is True,
    )
