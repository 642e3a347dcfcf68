"""Pictures of results. Matplotlib is imported only when one is drawn."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .arguments import Floats, count

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BANDS = (0.98, 0.9, 0.5)  # the shares of the paths within each band of a fan
_MOST_EXITS = 300  # that a fan marks: more would hide it


class JumpPath(NamedTuple):
    """A path's times, its states, their limits from the left, and when it stopped."""

    t: Floats
    x: Floats
    x_before: Floats
    exit_time: float


def axes(ax: Any) -> "Axes":
    """The caller's axes, or those of a new figure."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError(
            "plots need matplotlib, which is in the plot extra: pip install 'levyfbsde[plot]'"
        ) from error
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes or None, got {ax!r}")
    return ax


def component(x: Floats, index: Any, vector: bool) -> tuple[Floats, str]:
    """One component of `x`, whose first axis lists them if it is a `vector`, and its label."""
    i, d = count("component", index, least=0), len(x) if vector else 1
    if i >= d:
        raise ValueError(f"component must be below the dimension of X, {d}, got {index!r}")
    return (x[i], f"X[{i}]") if vector else (x, "X")


def fan(t: Floats, x: Floats, label: str, exits: tuple[Floats, Floats], ax: Any) -> "Axes":
    """`x` has shape (paths, times). `exits` holds the times and states at which paths stopped."""
    target = axes(ax)
    order = np.argsort(t)
    levels = [0.5, *((1 + sign * band) / 2 for band in _BANDS for sign in (-1, 1))]
    # One time after another, since `quantile` copies what it is given.
    median, *edges = np.transpose([np.quantile(x[:, k], levels) for k in order])
    single = t.min() == t.max()
    (line,) = target.plot(t[order], median, marker="o" if single else "", label="median")
    for i, band in enumerate(_BANDS):
        style: dict[str, Any] = {
            "color": line.get_color(),
            "alpha": 0.12 * (i + 1),
            "label": f"{band:.0%} of paths",
        }
        if single:
            target.vlines(t[0], edges[2 * i][0], edges[2 * i + 1][0], linewidth=12, **style)
        else:
            target.fill_between(t[order], edges[2 * i], edges[2 * i + 1], linewidth=0, **style)
    _mark_exits(target, exits[0][:_MOST_EXITS], exits[1][:_MOST_EXITS], 3)
    target.set(xlabel="t", ylabel=label)
    target.legend(loc="best", frameon=False)
    return target


def _mark_exits(target: "Axes", t: Any, x: Any, size: float) -> None:
    if len(t):
        target.plot(t, x, "x", color="black", markersize=size, markeredgewidth=size / 5, label="stopped")


def paths(trajectories: Iterable[JumpPath], index: Any, ax: Any) -> "Axes":
    lines, exits, label = [], [], "X"
    for path in trajectories:
        x, label = component(path.x, index, path.x.ndim == 2)
        before, _ = component(path.x_before, index, path.x.ndim == 2)
        if path.exit_time < np.inf:
            exits.append((path.exit_time, x[-1]))
        # A node is drawn as its left limit and, after a jump, a NaN that lifts the pen and the new value.
        drawn = np.column_stack([np.full(x.size, True), x != before, x != before]).ravel()
        drawn &= np.repeat(path.t <= path.exit_time, 3)
        values = np.column_stack([before, np.full(x.size, np.nan), x]).ravel()
        lines.append((np.repeat(path.t, 3)[drawn], values[drawn]))
    target = axes(ax)
    for t, values in lines:
        target.plot(t, values, linewidth=1.2, solid_capstyle="round")
    _mark_exits(target, [t for t, _ in exits], [x for _, x in exits], 6)
    target.set(xlabel="t", ylabel=label)
    return target


def curves(x: Floats, values: dict[str, Floats], label: str, title: str, ax: Any) -> "Axes":
    target = axes(ax)
    for name, curve in values.items():
        target.plot(x, curve, label=name)
    target.set(xlabel=label, ylabel=", ".join(values), title=title)
    target.grid(alpha=0.3)
    target.legend(loc="best", frameon=False)
    return target
