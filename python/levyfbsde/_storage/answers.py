"""The numbers of a solution as plain data, whose form changes only with the version."""

import dataclasses
from typing import Any

import numpy as np

from .._solving.fitting import Fitted
from .._solving.solution import ErrorBudget, Settings, Solution, internals


def describe_answer(solution: Solution) -> dict[str, Any]:
    """All of a solution but its problem and its fitted functions."""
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
        "z0_error": np.asarray(solution.z0_error).tolist(),
        "gamma0_error": np.asarray(solution.gamma0_error).tolist(),
    }


def rebuild_solution(answer: Any, fitted: Fitted) -> Solution:
    """`answer` is taken as it is. Format 1 has no errors of z0 and gamma0."""
    entries = (answer["z0"], answer["gamma0"], answer.get("z0_error"), answer.get("gamma0_error"))
    z0, gamma0, *bounds = (np.array(v) if isinstance(v, list) else v for v in entries)
    error = None if answer["error"] is None else ErrorBudget(**answer["error"])
    sizes, settings = (answer["steps"], answer["paths"]), Settings(**answer["settings"])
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
        *bounds,
    )
