"""What `sensitivities` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

from ..._support.estimate import Estimate
from ..._support.values import Result


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivities(Result):
    """y0, and its first and second derivatives by the parameters' names. A mixed one is under a pair."""

    y0: Estimate
    first: Mapping[str, Estimate]
    second: Mapping[str | tuple[str, str], Estimate]

    def __post_init__(self) -> None:
        vars(self).update({name: MappingProxyType(dict(vars(self)[name])) for name in ("first", "second")})

    def __repr__(self) -> str:
        return f"Sensitivities(y0={self.y0!r}, first={dict(self.first)!r}, second={dict(self.second)!r})"
