"""The shapes of a problem, and what they ask of each of its functions."""

from dataclasses import dataclass, replace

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
    sizes: tuple[int | None, ...] = ()  # for each measure, the components of e, or None for a number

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


def jump_columns(sizes: tuple[int | None, ...], listed: bool) -> int | None:
    """The `k` that `jump` takes."""
    return sum(q or 1 for q in sizes) if listed or any(sizes) else None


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
    """`k` counts the components of all sizes, or is None for one measure with scalar sizes."""
    d = x.components
    if k is None:
        layout = _entries(x)
    elif d is None:
        layout = Array(((k,), (1, k)), (k,), f"shape ({k},), an entry for each measure or component of e")
    elif k in (1, d):
        layout = Array(((d,), (d, k)), (d,), f"shape ({d},) or ({d}, {k})")
    else:
        wanted = (
            f"shape ({d}, {k}), a row for each component with an entry for each measure or component of e"
        )
        layout = Array(((d, k),), (d, k) if d == 1 else None, wanted)
    return Signature("jump", (TIME, x), layout)


def change(x: Argument, name: str, sizes: int | None) -> Signature:
    return Signature(name, (TIME, x, Argument("e", sizes)), _entries(x))


def intensity(x: Argument, k: int | None) -> Signature:
    """`k` is the length of the list of measures, or None if there is no list."""
    layout = Array() if k is None else Array(((k,),), (k,), f"one value, or {k}, one for each measure")
    return Signature("intensity", (TIME, x), layout)


def domain(x: Argument) -> Signature:
    return Signature("domain", (TIME, x), Flat())


def event(name: str, x: Argument) -> Signature:
    layout = _entries(x)
    return Signature(name, (TIME, x), layout if (x.components or 1) == 1 else replace(layout, fill=None))


def _values(k: int) -> Array:
    """Those of the k components of Y."""
    if k == 1:
        return Array(wanted="one value as terminal does, of shape ()")
    return Array(((k,),), (k,), f"one value, or shape ({k},), since terminal gives {k} values")


def _for_each(argument: Argument, k: int) -> Argument:
    return argument if k == 1 else replace(argument, copies=k)


def terminal(shape: Shape, system: bool = True) -> Signature:
    """Releases without a `system` stored another layout."""
    layout = Array(((), (ANY,)), (), "one value, or shape (k,) for the k components of Y")
    return Signature("terminal", (shape.x,), layout if system else Array())


def solution(shape: Shape, k: int) -> list[Argument]:
    return [_for_each(argument, k) for argument in (Argument("y"), shape.z, shape.gamma)]


def driver(shape: Shape, k: int = 1) -> Signature:
    return Signature("driver", (TIME, shape.x, *solution(shape, k)), _values(k))


def rho(name: str, sizes: int | None = None) -> Signature:
    return Signature(name, (Argument("e", sizes),), Array())


def integrand(x: Argument, name: str, sizes: int | None) -> Signature:
    return Signature(name, (TIME, x, Argument("change"), Argument("e", sizes)), Array())


def boundary(shape: Shape, k: int = 1) -> Signature:
    return Signature("boundary", (TIME, shape.x), _values(k))


def obstacle(shape: Shape, k: int = 1, reads_y: bool = False, name: str = "obstacle") -> Signature:
    return Signature(name, (TIME, shape.x, *[_for_each(Argument("y"), k)] * reads_y), _values(k))


def features(shape: Shape) -> Signature:
    return Signature("features", (Argument("t", hidden=True), shape.x), Flat())


def exact(shape: Shape) -> Signature:
    gamma = _entries(shape.gamma) if shape.measures else None
    return Signature(
        "exact", (TIME, shape.x), Parts((("y", Array()), ("z", _entries(shape.z)), ("gamma", gamma)))
    )
