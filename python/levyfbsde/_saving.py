"""Saves and loads solutions."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from . import _archive, _core, _shapes
from ._archive import Path
from ._arguments import Floats, choice, count, floats, positive, real
from ._descriptions import describe_function, describe_problem, rebuild_function, rebuild_problem
from ._fitted import Fitted
from ._settings import _GRIDS, _SMALL_JUMPS
from ._solution import ErrorBudget, Settings, Solution
from ._stand_ins import Incomplete, NotSaved, is_left_out
from ._warnings import warn


def save(solution: Solution, path: Path) -> None:
    name, fitted = _archive.file_name(path), solution._fitted
    problem = describe_problem(solution.problem)
    description = {
        "problem": problem,
        "features": None if fitted.features is None else describe_function(fitted.features),
        "settings": dataclasses.asdict(solution._settings),
        "y0": solution.y0,
        "z0": np.asarray(solution.z0).tolist(),
        "gamma0": np.asarray(solution.gamma0).tolist(),
        "standard_error": solution.standard_error,
        "steps": solution.steps,
        "paths": solution.paths,
        "error": None if solution.error is None else dataclasses.asdict(solution.error),
        "lift": solution._lift,
    }
    record = fitted.model.write()
    _archive.write(name, description, record)
    names = [part.name for part in _functions(fitted) if part.graph is None]
    names += [f"levy = {measure['shown']}" for measure in problem["measures"] if "shown" in measure]
    if names:
        warn(_loss(name, list(dict.fromkeys(names)), _rebuild(description, record)), UserWarning)


def load(path: Path) -> Solution:
    """Read a solution that `Solution.save` wrote, with this release or an earlier one.

    The file holds no pickle, so reading it runs none of its content as Python. A file that is cut short,
    damaged, of another kind or of a newer format raises a `ValueError`.
    """
    name = _archive.file_name(path)
    description, record = _archive.read(name)
    try:
        return _rebuild(description, record)
    except (TypeError, ValueError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        raise _archive.damaged(name, error if isinstance(error, ValueError) else repr(error)) from error


def _functions(fitted: Fitted) -> list[Any]:
    problem, sde = fitted.problem, fitted.problem.forward
    parts = (sde._drift, sde._diffusion, sde._jump, problem._terminal, problem._driver, *problem._rho)
    return [part for part in (*parts, problem._obstacle, fitted.features) if part is not None]


def _rebuild(description: Any, record: Floats) -> Solution:
    problem = rebuild_problem(description["problem"])
    shape, features = problem.forward._shape, description["features"]
    if features is not None:
        features = rebuild_function(_shapes.features(shape), features)
    parts = (*problem.forward._measures, *vars(problem.forward).values(), problem._terminal)
    fitted = (Incomplete if any(map(is_left_out, parts)) else Fitted).read(problem, features, record)
    error = description["error"]
    return Solution(
        y0=real("y0", description["y0"]),
        z0=_entries("z0", description["z0"], (shape.brownians,) if shape.vector else ()),
        gamma0=_entries("gamma0", description["gamma0"], (shape.drivers,) if shape.listed else ()),
        standard_error=real("standard_error", description["standard_error"]),
        steps=count("steps", description["steps"]),
        paths=count("paths", description["paths"]),
        error=None if error is None else ErrorBudget(**{key: real(key, error[key]) for key in error}),
        _fitted=fitted,
        _lift=real("lift", description["lift"]),
        _settings=_settings(Settings(**description["settings"])),
    )


def _entries(name: str, given: Any, shape: tuple[int, ...]) -> Any:
    values = floats(name, given)
    if values.shape != shape:
        raise ValueError(f"{name} has shape {values.shape} in place of {shape}")
    return values if shape else float(values)


def _settings(settings: Settings) -> Settings:
    choice("small_jumps", settings.small_jumps, _SMALL_JUMPS)
    choice("grid", settings.grid, _GRIDS)
    if settings.tol is not None:
        positive("tol", settings.tol)
    return settings


def _loss(name: str, names: list[str], loaded: Solution) -> str:
    """What fails depends on the scheme and the basis too, so it is found by trying."""
    sde = loaded.problem.forward
    t = loaded._fitted.model.grid
    x = sde._x0[:, None] if sde._shape.vector else sde.x0
    calls: dict[str, Callable[[], object]] = {
        "y": lambda: loaded.y(t, x),
        "z": lambda: loaded.z(0, x),
        "gamma": lambda: loaded.gamma(0, x),
        "u": lambda: loaded.u(t, x, 0),
        "simulate": lambda: loaded.simulate(8, rng=0, threads=1, progress=False),
    }
    if loaded.problem.obstacle is not None:
        calls["exercise_region"] = lambda: loaded.exercise_region(t, x)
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
