"""A line of the report: a measurement, what it is compared with, and its target."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """`score` is what the target applies to, and `form` shows it. A `headline` puts it in the README."""

    what: str
    ours: str
    rival: str
    score: float
    form: str
    at_least: float | None = None
    at_most: float | None = None
    headline: str | None = None

    @property
    def met(self) -> bool | None:
        if self.at_least is not None:
            return self.score >= self.at_least
        return None if self.at_most is None else self.score <= self.at_most

    @property
    def target(self) -> str:
        if self.at_least is not None:
            return f"≥ {self.at_least:g}"
        return "" if self.at_most is None else f"≤ {self.at_most:g}"

    def cells(self) -> list[str]:
        verdict = {True: "yes", False: "NO", None: ""}[self.met]
        return [self.what, self.ours, self.rival, self.form.format(digits(self.score)), self.target, verdict]


HEADINGS = ["Measured", "levyfbsde", "Against", "Result", "Target", "Met"]
FOR_USERS = 4  # the recorded results have these first columns, and no targets


def digits(value: float) -> str:
    """Three significant digits."""
    return f"{float(f'{value:.3g}'):,g}"


def duration(seconds: float) -> str:
    units = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
    unit = next((name for name, size in units.items() if seconds >= size), "ns")
    return f"{digits(seconds / units[unit])} {unit}"


def faster(
    what: str,
    ours: float,
    rival: str,
    theirs: float,
    at_least: float | None = None,
    headline: str | None = None,
) -> Row:
    """The rival's time over ours."""
    against = f"{rival}: {duration(theirs)}"
    return Row(
        what, duration(ours), against, float(theirs / ours), "{}× as fast", at_least, headline=headline
    )


def costs(what: str, ours: float, rival: str, theirs: float, at_most: float | None = None) -> Row:
    """Our time over the rival's."""
    against = f"{rival}: {duration(theirs)}"
    return Row(what, duration(ours), against, float(ours / theirs), "{}× the time", at_most=at_most)


def peak(what: str, megabytes: float, at_most: float) -> Row:
    return Row(what, f"{megabytes:.0f} MB", "", round(megabytes), "{} MB", at_most=at_most)
