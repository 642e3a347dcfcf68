"""Where the examples put their pictures."""

import sys
from pathlib import Path

from matplotlib import pyplot as plt
from matplotlib.figure import Figure


def blank(panels: int = 1, sharey: bool = True) -> Figure:
    """A figure with `panels` axes side by side, by default on one vertical scale."""
    size = (2.6 + 3 * panels, 3.8)
    return plt.subplots(ncols=panels, sharey=sharey, figsize=size, layout="constrained")[0]


def save(figure: Figure, name: str) -> None:
    """Write to the folder named on the command line, or else to the manual's."""
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent.parent / "docs" / "figures"
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    print("wrote", folder / f"{name}.png")
