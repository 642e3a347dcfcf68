"""The numbers of a solution as plain data, whose form changes only with the version."""

import base64
import dataclasses
from typing import Any

import numpy as np

from .._problems.equations import FBSDE, backward_spec
from .._problems.starts import read_starts
from .._solving.fitting import Fitted
from .._solving.solution import ErrorBudget, Settings, Solution, internals, is_refined
from .._support.arguments import Floats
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
    fitted, correction, settings = internals(solution)
    error = None if solution.error is None else dataclasses.asdict(solution.error)
    return {
        "start": np.asarray(fitted.starts).tolist(),
        "settings": dataclasses.asdict(settings),
        "y0": np.asarray(solution.y0).tolist(),
        "z0": np.asarray(solution.z0).tolist(),
        "gamma0": np.asarray(solution.gamma0).tolist(),
        "standard_error": np.asarray(solution.standard_error).tolist(),
        "steps": solution.steps,
        "paths": solution.paths,
        "error": error and {name: np.asarray(part).tolist() for name, part in error.items()},
        "lift": np.asarray(correction).tolist(),
        "refined": _refinement(solution, whole),
        "z0_error": np.asarray(solution.z0_error).tolist(),
        "gamma0_error": np.asarray(solution.gamma0_error).tolist(),
    }


def rebuild_starts(answer: Any, problem: FBSDE) -> Floats | None:
    """Formats before 4 have none."""
    rows, sde = answer.get("start"), backward_spec(problem).forward
    return None if rows is None else read_starts(rows if sde.shape.vector else np.ravel(rows), sde)


def _numbers(given: Any) -> Any:
    return np.array(given) if isinstance(given, list) else given


def rebuild_solution(answer: Any, fitted: Fitted) -> Solution:
    """`answer` is taken as it is. Format 1 has no errors of z0 and gamma0. A solution that does not say that
    it is `refined` keeps the values that it had between grid times, and older readers ignore that entry."""
    entries = (answer["z0"], answer["gamma0"], answer.get("z0_error"), answer.get("gamma0_error"))
    z0, gamma0, *bounds = map(_numbers, entries)
    error = answer["error"] and ErrorBudget(**{name: _numbers(v) for name, v in answer["error"].items()})
    sizes, settings = (answer["steps"], answer["paths"]), Settings(**answer["settings"])
    refined = answer.get("refined")
    if isinstance(refined, str) and isinstance(fitted, Incomplete):
        for model in (fitted.model, fitted.for_gamma):
            model.read_steps(np.frombuffer(base64.b64decode(refined, validate=True), "<f8").astype(float))
    return Solution(
        _numbers(answer["y0"]),
        z0,
        gamma0,
        _numbers(answer["standard_error"]),
        *sizes,
        error,
        fitted,
        _numbers(answer["lift"]),
        settings,
        bounds[0],
        bounds[1],
        isinstance(refined, str) if isinstance(fitted, Incomplete) else refined is True,
    )
