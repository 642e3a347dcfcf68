"""The stand-in for an array that a function is called on while it is traced."""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike, NDArray

from .graphs import Nodes, Recorder

FLOAT, INT, BOOL = np.dtype(np.float64), np.dtype(np.int64), np.dtype(np.bool_)

NEEDS_NUMBERS = "it, or a library that it calls, needs actual numbers"

# Filled by the modules of rules/. Ufuncs go by name, so that SciPy's need no import.
UFUNCS: dict[np.dtype[Any], dict[str, Callable[..., "Symbol"]]] = {FLOAT: {}, INT: {}, BOOL: {}}
UFUNC_METHODS: dict[str, Callable[..., "Symbol"]] = {}
FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {}

# Methods of an array that are NumPy's functions of the same name.
_METHODS = {"all", "any", "copy", "cumprod", "cumsum", "diagonal", "dot", "max", "mean", "min"}
_METHODS |= {"prod", "ravel", "repeat", "round", "squeeze", "std", "sum", "swapaxes", "take", "trace", "var"}


class Symbol(NDArrayOperatorsMixin):
    """An array of graph nodes, with the dtype that the real array would have.

    Indexing and reshaping act on the array of nodes, so views, copies and broadcasting are NumPy's own.
    Every node is a double: a mask is 0 or 1.
    """

    __slots__ = ("dtype", "nodes", "recorder")
    __pandas_priority__ = 5000  # above a DataFrame's, so that pandas leaves `series * x` to the symbol

    def __init__(self, recorder: Recorder, nodes: Nodes, dtype: np.dtype[Any] = FLOAT) -> None:
        self.recorder, self.nodes, self.dtype = recorder, np.asarray(nodes), dtype

    def with_nodes(self, nodes: Nodes, dtype: np.dtype[Any] | None = None) -> "Symbol":
        return Symbol(self.recorder, nodes, self.dtype if dtype is None else dtype)

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes.shape

    @property
    def ndim(self) -> int:
        return self.nodes.ndim

    @property
    def size(self) -> int:
        return self.nodes.size

    @property
    def T(self) -> "Symbol":
        return self.with_nodes(self.nodes.T)

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator["Symbol"]:
        return map(self.with_nodes, self.nodes)

    def __getitem__(self, index: Any) -> "Symbol":
        return self.with_nodes(self.nodes[self._fixed(index)])

    def __setitem__(self, index: Any, value: Any) -> None:
        self.nodes[self._fixed(index)] = as_symbol(self.recorder, value).astype(self.dtype).nodes

    def _fixed(self, index: Any) -> Any:
        if any(isinstance(part, Symbol) for part in (index if isinstance(index, tuple) else (index,))):
            self.recorder.refuse("it indexes by a mask or a computed position, where np.where would trace")
        return index

    def reshape(self, *shape: Any) -> "Symbol":
        return self.with_nodes(self.nodes.reshape(*shape))

    def transpose(self, *axes: Any) -> "Symbol":
        return self.with_nodes(self.nodes.transpose(*axes))

    def flatten(self) -> "Symbol":
        return self.with_nodes(self.nodes.flatten())

    def astype(self, dtype: DTypeLike, *, copy: bool = True) -> "Symbol":
        target = INT if np.dtype(dtype) == np.int32 else np.dtype(dtype)
        if target == self.dtype:
            return self.with_nodes(self.nodes.copy()) if copy else self
        if target not in UFUNCS:
            self.recorder.refuse(f"it converts to {target}")
        if target == BOOL:
            return primitive("not_equal", self, 0.0).as_dtype(BOOL)
        if target == INT and self.dtype.kind == "f":
            return primitive("trunc", self).as_dtype(INT)
        return self.with_nodes(self.nodes.copy(), target)

    def as_dtype(self, dtype: np.dtype[Any]) -> "Symbol":
        """The same nodes, whose values are known to fit `dtype`."""
        return self.with_nodes(self.nodes, dtype)

    def __getattr__(self, name: str) -> Any:
        if name == "clip":  # NumPy 2.0's function needs both bounds
            return functools.partial(FUNCTIONS[np.clip], self.recorder, self)
        # On an array of objects, np.sin calls each entry's method `sin`.
        if name in _METHODS or (name in UFUNCS[FLOAT] and hasattr(np, name)):
            return functools.partial(getattr(np, name), self)
        raise AttributeError(f"it uses the array attribute {name}")

    def __bool__(self) -> bool:
        if self.recorder.decide is None or self.size != 1:
            self.recorder.refuse("it, or a library that it calls, branches on a value")
        return self.recorder.decide(self.nodes.item())

    def _refuse_numbers(self, _digits: int | None = None) -> NoReturn:
        indexes = "it indexes or converts with computed integers, where a Table would trace"
        self.recorder.refuse(indexes if self.dtype == INT else NEEDS_NUMBERS)

    __complex__ = __round__ = _refuse_numbers

    def __index__(self) -> NoReturn:
        """NumPy before 2.3 tries this on the exponent of `w ** t`, and goes on after an array's TypeError."""
        if self.ndim or self.dtype != INT:
            raise TypeError("only integer scalar arrays can be converted to a scalar index")
        self._refuse_numbers()

    def __int__(self) -> int:
        """A condition is 0 or 1 on each branch."""
        if self.dtype != BOOL:
            self.recorder.refuse(NEEDS_NUMBERS)
        return int(bool(self))

    def __float__(self) -> float:
        return float(int(self))

    def __copy__(self, _memo: Any = None) -> "Symbol":
        return self.with_nodes(self.nodes.copy())

    __deepcopy__ = __copy__

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        """An array of objects, which is how `np.array([x[0], x[1]])` stays traced."""
        # Among objects a mask would keep its own arithmetic, where a real array would count or promote it.
        if self.dtype != FLOAT or (dtype is not None and np.dtype(dtype).kind != "O"):
            self._refuse_numbers()
        self.recorder.saw_conversion = True
        return np.fromiter(self.flatten(), np.dtype(object), self.size).reshape(self.shape)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function not in FUNCTIONS:
            self.recorder.refuse(f"it calls {function.__module__}.{function.__name__}")
        try:
            return FUNCTIONS[function](self.recorder, *args, **kwargs)
        except TypeError:
            self.recorder.refuse(f"it calls {function.__module__}.{function.__name__} in an unusual way")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        recorder = self.recorder
        (out, *_) = options.pop("out", (None,))
        operands = [as_symbol(recorder, value) for value in inputs]
        if ufunc in FUNCTIONS and method == "__call__":
            result = FUNCTIONS[ufunc](recorder, *operands, **options)
        elif method in UFUNC_METHODS:
            result = UFUNC_METHODS[method](ufunc, *operands, **options)
        elif method == "__call__" and not options:
            result = _elementwise(ufunc, operands)
        else:
            recorder.refuse(f"it calls {ufunc.__name__} with {', '.join(options) or method}")
        # A single entry stands for a NumPy scalar, which += replaces and does not change.
        if out is None or (isinstance(out, Symbol) and out.ndim == 0):
            return result
        if not isinstance(out, Symbol):
            recorder.refuse("it writes into an ordinary array, where np.zeros_like(x) would trace")
        out[...] = result
        return out


def as_symbol(recorder: Recorder, value: Any) -> Symbol:
    """A symbol for a symbol, a number, an array, or a sequence of them."""
    if isinstance(value, Symbol):
        if value.recorder is not recorder:
            recorder.refuse("it keeps values from an earlier call")
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        return as_symbol(recorder, value.tolist())
    if isinstance(value, list | tuple) and not all(isinstance(entry, int | float) for entry in value):
        entries = [as_symbol(recorder, entry) for entry in value]
        return Symbol(recorder, np.stack([entry.nodes for entry in entries]), common_dtype(entries))
    array = np.asarray(value)
    if array.dtype.kind == "O" and all(isinstance(entry, int | float) for entry in array.flat):
        array = array.astype(FLOAT)  # integers beyond 64 bits, or a pandas column of objects
    elif recorder_of(array) is not None:  # a pandas column of symbols
        return as_symbol(recorder, array)
    if array.dtype.kind not in "biuf" or isinstance(value, np.matrix | np.ma.MaskedArray):
        recorder.refuse(f"it computes with {type(value).__name__} values of dtype {array.dtype}")
    return Symbol(recorder, recorder.constant(array), array.dtype)


def recorder_of(value: Any) -> Recorder | None:
    """That of a symbol, or of the first one in a sequence or an array of objects."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        value = value.tolist()
    if isinstance(value, list | tuple):
        return next(filter(None, map(recorder_of, value)), None)
    return value.recorder if isinstance(value, Symbol) else None


def common_dtype(symbols: list[Symbol]) -> np.dtype[Any]:
    return np.result_type(*{symbol.dtype for symbol in symbols})


def primitive(operation: str, first: Symbol, *others: Any) -> Symbol:
    """One operation of the tape."""
    recorder = first.recorder
    operands = (as_symbol(recorder, other).nodes for other in others)
    return Symbol(recorder, recorder.apply(operation, first.nodes, *operands))


def _elementwise(ufunc: np.ufunc, operands: list[Symbol]) -> Symbol:
    rule, dtype = _rule(ufunc, tuple(operand.dtype for operand in operands))
    if rule is None:
        kinds = "" if all(operand.dtype == FLOAT for operand in operands) else f" in {dtype} arithmetic"
        operands[0].recorder.refuse(f"it calls {ufunc.__name__}{kinds}")
    result = rule(*operands)
    # A ufunc's result never shares memory with an operand.
    return result.with_nodes(result.nodes.copy(), dtype)


@functools.lru_cache(maxsize=1024)
def _rule(ufunc: np.ufunc, dtypes: tuple[Any, ...]) -> tuple[Callable[..., Symbol] | None, np.dtype[Any]]:
    """How to express the loop that NumPy would pick for these dtypes, and the dtype of its result."""
    name = ufunc.__name__
    if not any(getattr(module, name, None) is ufunc for module in (np, sys.modules.get("scipy.special"))):
        return None, FLOAT
    loop = ufunc.resolve_dtypes((*dtypes, *[None] * ufunc.nout))
    if BOOL in dtypes and ufunc is np.multiply:  # exact in any precision
        return UFUNCS[FLOAT][name], loop[-1]
    return UFUNCS.get(loop[0], {}).get(name), loop[-1]
