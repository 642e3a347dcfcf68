"""The shapes of a problem, and what they ask of each of its functions."""

from dataclasses import dataclass

from .._tracing.signatures import ANY, Argument, Array, Flat, Parts, Signature

TIME = Argument("t")


@dataclass(frozen=True)
class Shape:
    """`vector`: x and z have a component axis. `listed`: gamma has one, as `levy` is a list."""

    d: int
    brownians: int
    measures: int
    vector: bool
    listed: bool
    diagonal_diffusion: bool
    diagonal_jump: bool

    @property
    def x(self) -> Argument:
        return state(self.d, self.vector)

    @property
    def z(self) -> Argument:
        return Argument("z", self.brownians if self.vector else None)

    @property
    def gamma(self) -> Argument:
        return Argument("gamma", self.measures if self.listed else None, absent=self.measures == 0)


def state(d: int, vector: bool) -> Argument:
    return Argument("x", d if vector else None)


def _entries(argument: Argument) -> Array:
    """A result with the shape of `argument`."""
    count = argument.components
    if count is None:
        return Array()
    wanted = f"shape ({count},), an entry for each component of {argument.name}"
    return Array(((count,),), (count,), wanted)


def drift(x: Argument) -> Signature:
    return Signature("drift", (TIME, x), _entries(x))


def diffusion(x: Argument) -> Signature:
    d = x.components
    if d is None:
        layout = Array(wanted="one value, of shape (), since x0 is a number")
    else:
        wanted = f"shape ({d},) for a diagonal matrix, or ({d}, m) for m Brownian motions"
        layout = Array(((d,), (d, ANY)), (d,), wanted)
    return Signature("diffusion", (TIME, x), layout)


def jump(x: Argument, k: int | None) -> Signature:
    """`k` is the length of the list of measures, or None if there is no list."""
    d = x.components
    if k is None:
        layout = _entries(x)
    elif d is None:
        layout = Array(((k,), (1, k)), (k,), f"shape ({k},), an entry for each measure")
    elif k in (1, d):
        layout = Array(((d,), (d, k)), (d,), f"shape ({d},) or ({d}, {k})")
    else:
        wanted = f"shape ({d}, {k}), a row for each component with an entry for each measure"
        layout = Array(((d, k),), (d, k) if d == 1 else None, wanted)
    return Signature("jump", (TIME, x), layout)


def terminal(shape: Shape) -> Signature:
    return Signature("terminal", (shape.x,), Array())


def driver(shape: Shape) -> Signature:
    return Signature("driver", (TIME, shape.x, Argument("y"), shape.z, shape.gamma), Array())


def rho(name: str) -> Signature:
    return Signature(name, (Argument("e"),), Array())


def obstacle(shape: Shape) -> Signature:
    return Signature("obstacle", (TIME, shape.x), Array())


def features(shape: Shape) -> Signature:
    return Signature("features", (Argument("t", hidden=True), shape.x), Flat())


def exact(shape: Shape) -> Signature:
    gamma = _entries(shape.gamma) if shape.measures else None
    return Signature(
        "exact", (TIME, shape.x), Parts((("y", Array()), ("z", _entries(shape.z)), ("gamma", gamma)))
    )
