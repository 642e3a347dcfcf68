from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from ._arguments import Floats

# The machine

class NumericalError(ArithmeticError): ...

compiler: str

def active_isa() -> str: ...
def supported_isas() -> list[str]: ...
def has_openmp() -> bool: ...
def default_threads() -> int: ...
def available_memory() -> float: ...
def require_memory(size: float, what: str, remedy: str, /) -> None: ...

# Users' functions

OPS: list[tuple[str, int]]

class Function:
    inputs: int
    outputs: int
    @staticmethod
    def from_graph(
        name: str, inputs: int, nodes: NDArray[np.int32], values: Floats, outputs: Sequence[int], /
    ) -> Function: ...
    @staticmethod
    def from_callback(
        name: str, reads: Sequence[bool], outputs: int, callback: Callable[[Floats], Floats], /
    ) -> Function: ...
    def reads(self, input: int, /) -> bool: ...
    def __call__(self, points: Floats, /) -> Floats: ...

# Measures

# Problems and verbs
