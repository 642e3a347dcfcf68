"""What an object shows through its public names, as plain data that can be kept beside a sample."""

import functools

import numpy as np

import levyfbsde as lf
from levyfbsde._problems.equations import backward_spec
from levyfbsde._problems.reading import is_jump_map, takes_three

ATTRIBUTES = {
    "Jumps": ("times", "sizes", "offsets"),
    "Paths": ("t", "x", "truncation", "exit_time"),
    "Trajectory": ("t", "x", "x_before", "truncation", "exit_time"),
    "Estimate": ("value", "standard_error", "error"),
    "Sensitivities": ("y0", "first", "second"),
    "SolutionPaths": ("t", "x", "y", "z", "gamma"),
    "ErrorBudget": ("statistical", "time", "truncation", "regression", "total"),
    "Finding": ("assumption", "subject", "holds", "detail"),
    "Report": ("findings", "promise", "ok"),
    "Study": (
        *("steps", "truncation", "bound", "limits", "reference_steps", "reference_truncation", "paths", "p"),
        *("errors", "standard_errors", "weak_errors"),
    ),
    "Polynomial": ("degree",),
    "Spline": ("intervals",),
    "Local": ("cells", "degree"),
}


def values(thing):
    if isinstance(thing, lf.Measure):
        moments = [thing.mean, thing.moment(2), thing.kept(5, 2), thing.discarded(5)]
        phase = thing.exponent(np.full(np.shape(thing.mean), 1.5)).imag
        return {"kind": type(thing).__name__, "integrals": values([*moments, phase])}
    if isinstance(thing, lf.Table):
        return values(thing(np.linspace(-1, 3, 7)))
    if isinstance(thing, lf.SDE):
        t, x = points(thing)
        shown = {
            name: _at(getattr(thing, name), t, x) for name in ("drift", "diffusion", "domain", "intensity")
        }
        shown["jump"] = _at(thing.jump, t, x, *[_sizes(thing)][: is_jump_map(thing.jump)])
        shown["events"] = [[times, _at(event, t, x)] for times, event in thing.events or ()]
        names = "x0", "T", "levy", "bounds", "monitor", "compensated"
        return values(shown | {name: getattr(thing, name) for name in names})
    if isinstance(thing, lf.FBSDE):
        return _problem(thing)
    if isinstance(thing, lf.Solution):
        return _solution(thing)
    if names := ATTRIBUTES.get(type(thing).__name__):
        shown = {name: values(getattr(thing, name)) for name in names}
        return shown | {"features": _at(getattr(thing, "features", None), np.array([0.1, 0.7]))}
    if isinstance(thing, functools.partial):
        return {"function": thing.func.__name__, **thing.keywords}
    if hasattr(thing, "items"):
        return {key: values(value) for key, value in thing.items()}
    if isinstance(thing, list | tuple | lf.Trajectories):
        return [values(entry) for entry in thing]
    return np.asarray(thing).tolist()


def points(sde):
    """Times on and off the grid, and states about the start."""
    spread = np.multiply.outer(np.cos(np.arange(np.size(sde.x0))), np.linspace(-0.2, 0.3, 5))
    x = np.reshape(sde.x0, (-1, 1)) + spread * np.maximum(np.abs(sde.x0), 1).reshape(-1, 1)
    return sde.T * np.array([0, 0.1, 0.5, 0.9, 1]), x if np.ndim(sde.x0) else x[0]


def _sizes(sde):
    """Of a jump at each of the points."""
    return np.full((*np.shape(getattr(sde.levy, "theta", 0)), 5), 0.1)


def _at(function, *arguments):
    return values(_tried(function, *arguments) if callable(function) else function)


def _tried(function, *arguments):
    try:
        return function(*arguments)
    except ValueError as error:
        if "left out" not in str(error):
            raise
        return "left out"


def _problem(problem):
    sde = problem.forward
    t, x = points(sde)
    brownians = np.shape(_at(sde.diffusion, t, x))[1:2] if np.ndim(sde.diffusion) == 2 else np.shape(sde.x0)
    z = np.full((*brownians, t.size), 0.3)
    gamma = np.full((len(sde.levy), t.size) if isinstance(sde.levy, tuple) else t.size, 0.1)
    y = t - 0.4
    if backward_spec(problem).axis:
        y, z, gamma = (np.multiply.outer([1, -2], one) for one in (y, z, gamma))
    weights = problem.rho if isinstance(problem.rho, tuple) else [problem.rho]
    return {
        "forward": values(sde),
        "terminal": _at(problem.terminal, x),
        "driver": _at(problem.driver, t, x, y, z, gamma),
        "rho": [_at(weight, t - 0.4) for weight in weights],
        "obstacle": _at(problem.obstacle, t, x, *[y] * takes_three(problem.obstacle)),
        "ceiling": _at(problem.ceiling, t, x, *[y] * takes_three(problem.ceiling)),
        "exercise": values(problem.exercise),
        "boundary": _at(problem.boundary, t, x),
        "integrand": _at(problem.integrand, t, x, t - 0.4, _sizes(sde)),
    }


def _solution(solution):
    t, x = points(solution.problem.forward)
    names = ("y0", "z0", "gamma0", "standard_error", "steps", "paths", "truncation", "error", "problem")
    feedback = backward_spec(solution.problem).has_feedback  # whose functions show in the paths
    shown = {
        name: values(getattr(solution, name))
        for name in (*names[: -1 if feedback else None], "z0_error", "gamma0_error")
    }
    if solution.problem.controls is not None:
        shown |= {"control": _at(solution.control, t, x), "sense": solution.problem.sense}
    shown |= {name: _at(getattr(solution, name), t, x) for name in ("y", "z", "gamma")}
    if _sizes(solution.problem.forward).ndim == 1:
        shown["u"] = _at(solution.u, t, x, 0.1)
    if solution.problem.obstacle is not None:
        shown["exercise_region"] = _at(solution.exercise_region, t, x)
    return shown


def simulated(solution):
    return values(_tried(solution.simulate, 2, 3))
