"""The speed-ups as bars, with their targets."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .rows import Row, digits

_MET, _MISSED = "#5b9bd5", "#ed9a56"


def draw(rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(8, 1.3 + 0.36 * len(rows)), layout="constrained")
    axes = figure.subplots()
    places, scores = range(len(rows)), [row.score for row in rows]
    # On a logarithmic axis a bar starts at 1, where the two are equally fast.
    colours = [_MISSED if row.met is False else _MET for row in rows]
    axes.barh(places, [score - 1 for score in scores], height=0.6, left=1, color=colours)
    axes.axvline(1, color="0.6", linewidth=0.8, zorder=1)

    targets, aims = [row.at_least for row in rows], [row.toward for row in rows]
    legend = axes.plot(targets, places, "k|", markersize=17, markeredgewidth=2, label="target")
    legend += axes.plot(aims, places, "kd", markersize=6, markerfacecolor="white", label="further aim")
    legend.append(Patch(color=_MET, label="met"))
    if _MISSED in colours:
        legend.append(Patch(color=_MISSED, label="missed"))

    for place, score in zip(places, scores, strict=True):
        axes.text(
            1.1, place, f"{digits(score)}×", transform=axes.get_yaxis_transform(), ha="right", va="center"
        )
    end = max(max(row.score, row.at_least or 1, row.toward or 1) for row in rows)
    axes.set(xscale="log", xlim=(0.85 * min(1, *scores), 1.1 * end), ylim=(len(rows) - 0.4, -0.6))
    axes.set_xlabel("times as fast as the rival")
    axes.set_yticks(places, [row.bar for row in rows])
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(which="minor", labelbottom=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(handles=legend, loc="outside upper right", ncols=len(legend), frameon=False)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
