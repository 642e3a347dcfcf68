"""Saves solutions to files and loads them, and says what a file had to leave out."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _core
from .._problems import shapes
from .._problems.equations import backward_spec
from .._simulation.settings import GRIDS, SMALL_JUMPS, weak_order
from .._solving.fitting import Fitted
from .._solving.solution import Settings, Solution, internals
from .._support import hooks
from .._support.arguments import Floats, Path, choice, count, floats, positive
from .._support.warnings import warn
from . import archive
from .answers import describe_answer, rebuild_solution, rebuild_starts
from .descriptions import describe_function, describe_problem, rebuild_function, rebuild_problem
from .placeholders import NotSaved, read_fitted


@hooks.save.supply
def save(solution: Solution, path: Path) -> None:
    name, fitted = archive.file_name(path), internals(solution).fitted
    problem = describe_problem(solution.problem)
    names = [part.name for part in _functions(fitted) if part.graph is None]
    names += [f"levy = {measure['shown']}" for measure in problem["measures"] if "shown" in measure]
    description = {
        "problem": problem,
        "features": None if fitted.features is None else describe_function(fitted.features),
        **describe_answer(solution, whole=not names),
    }
    record = fitted.model.write()
    archive.write(name, description, record)
    if names:
        warn(_loss(name, list(dict.fromkeys(names)), _rebuild(description, record)), UserWarning)


def load(path: Path) -> Solution:
    """Read a solution that `Solution.save` wrote, with this release or an earlier one.

    The file holds no pickle, so reading it runs none of its content as Python. A file that is cut short,
    damaged, of another kind or of a newer format raises a `ValueError`.
    """
    name = archive.file_name(path)
    description, record = archive.read(name)
    try:
        return _rebuild(description, record)
    except (TypeError, ValueError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        raise archive.damaged(name, error if isinstance(error, ValueError) else repr(error)) from error


def _functions(fitted: Fitted) -> list[Any]:
    features = [] if fitted.features is None else [fitted.features]
    return [*fitted.spec.given.forward.functions, *fitted.spec.given.functions, *features]


def _rebuild(description: Any, record: Floats) -> Solution:
    problem = rebuild_problem(description["problem"])
    shape, features = backward_spec(problem).forward.shape, description["features"]
    if features is not None:
        features = rebuild_function(shapes.features(shape), features)
    starts = rebuild_starts(description, problem)
    fitted, error = read_fitted(problem, features, record, starts), description["error"]
    axis, last = fitted.spec.axis, () if starts is None else starts.shape[1:]
    points = axis + last
    answer: dict[str, Any] = {
        "y0": _entries("y0", description["y0"], points),
        "z0": _entries("z0", description["z0"], axis + (shape.brownians,) * shape.vector + last),
        "gamma0": _entries("gamma0", description["gamma0"], axis + (shape.measures,) * shape.listed + last),
        "standard_error": _entries("standard_error", description["standard_error"], points),
        "steps": count("steps", description["steps"]),
        "paths": count("paths", description["paths"]),
        "error": None if error is None else {key: _entries(key, error[key], points) for key in error},
        "lift": _entries("lift", description["lift"], axis),
        "settings": description["settings"],
        "refined": description.get("refined"),
    }
    for name in ("z0", "gamma0"):
        if (bound := description.get(f"{name}_error")) is not None:
            answer[f"{name}_error"] = _entries(f"{name}_error", bound, np.shape(answer[name]))
    solution = rebuild_solution(answer, fitted)
    _check_settings(internals(solution).settings)
    return solution


def _entries(name: str, given: Any, shape: tuple[int, ...]) -> Any:
    values = floats(name, given)
    if values.shape != shape:
        raise ValueError(f"{name} has shape {values.shape} in place of {shape}")
    return values.tolist()


def _check_settings(settings: Settings) -> None:
    choice("small_jumps", settings.small_jumps, SMALL_JUMPS)
    choice("grid", settings.grid, GRIDS)
    weak_order(settings.order)
    for name, tolerance in (("tol", settings.tol), ("rtol", settings.rtol)):
        if tolerance is not None:
            positive(name, tolerance)


def _loss(name: str, names: list[str], loaded: Solution) -> str:
    """What fails depends on the scheme and the basis too, so it is found by trying."""
    fitted = internals(loaded).fitted
    sde, t = fitted.spec.forward, fitted.model.grid
    x = sde.x0[:, None] if sde.shape.vector else sde.x0[0]
    calls: dict[str, Callable[[], object]] = {
        "y": lambda: loaded.y(t, x),
        "z": lambda: loaded.z(0, x),
        "gamma": lambda: loaded.gamma(0, x),
        "u": lambda: loaded.u(t, x, 0),
        "simulate": lambda: loaded.simulate(8, rng=0, threads=1, progress=False),
    }
    if fitted.spec.obstacles:
        calls["exercise_region"] = lambda: loaded.exercise_region(t, x)
    if fitted.spec.controls is not None:
        calls["control"] = lambda: loaded.control(0, x)
    broken = [method for method, call in calls.items() if _needs_more(call)]
    if "simulate" in broken:
        broken.append("plot")  # it draws the same functions, along new paths
    effects = [f"{_listed(broken)} will raise an error" if broken else "every method will still work"]
    if "terminal" in names and "y" not in broken:
        effects.append("y near T will use the terminal function's fitted projection")
    return (
        f"{name!r} leaves out {_listed(names)}, which could not be traced. After load, "
        f"{_listed([*effects, 'the problem cannot be solved again'])}. To keep everything, use operations "
        "that trace, or pickle the solution"
    )


def _needs_more(call: Callable[[], object]) -> bool:
    try:
        call()
    except NotSaved:
        return True
    except _core.NumericalError:
        pass  # the solution that was saved does the same
    return False


def _listed(words: list[str]) -> str:
    return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)
