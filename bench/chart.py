"""The speed-ups as bars."""

from pathlib import Path

from matplotlib.figure import Figure

from .rows import Row, digits


def draw(rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(8, 0.9 + 0.36 * len(rows)), layout="constrained")
    axes = figure.subplots()
    places, scores = range(len(rows)), [row.score for row in rows]
    # On a logarithmic axis a bar starts at 1, where the two are equally fast.
    axes.barh(places, [score - 1 for score in scores], height=0.6, left=1, color="#5b9bd5")
    axes.axvline(1, color="0.6", linewidth=0.8, zorder=1)
    for place, score in zip(places, scores, strict=True):
        axes.text(
            1.1, place, f"{digits(score)}×", transform=axes.get_yaxis_transform(), ha="right", va="center"
        )
    axes.set(xscale="log", xlim=(0.85 * min(1, *scores), 1.1 * max(scores)), ylim=(len(rows) - 0.4, -0.6))
    axes.set_xlabel("times as fast as the rival")
    axes.set_yticks(places, [row.bar for row in rows])
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(which="minor", labelbottom=False)
    axes.spines[["top", "right"]].set_visible(False)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
