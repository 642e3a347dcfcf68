"""A copy of a function that sees traceable versions of the names which Python and NumPy give no hook for.

Those are the built-in `max` and `min`, `np.array`, `np.take` and `rates[i]`. Nothing outside the copy
changes. What it does not reach is traced by its branches or called back, and every trace is checked against
the original.
"""

import builtins
import functools
import sys
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from .rules import lookups
from .symbol import Symbol, as_symbol, common_dtype, recorder_of

_LIBRARIES = {"levyfbsde", "numpy", "scipy", "pandas", *sys.stdlib_module_names}


class _Indexed(np.ndarray[Any, Any]):
    """An array that symbols can index."""

    def __getitem__(self, index: Any) -> Any:
        parts = index if isinstance(index, tuple) else (index,)
        if symbols := [part for part in parts if isinstance(part, Symbol)]:
            return lookups.subscript(symbols[0].recorder, self, parts)
        return super().__getitem__(index)

    def __pow__(self, other: Any, modulo: None = None, /) -> Any:
        """NumPy before 2.3 would ask an integer exponent for its value."""
        return np.power(self, other) if isinstance(other, Symbol) else super().__pow__(other)

    def take(self, *args: Any, **options: Any) -> Any:
        return _take(np.asarray(self), *args, **options)

    def searchsorted(self, *args: Any, **options: Any) -> Any:
        return np.searchsorted(np.asarray(self), *args, **options)


class _IndexedList(list[Any]):
    def __getitem__(self, index: Any) -> Any:
        return lookups.take(self, index, 0) if isinstance(index, Symbol) else super().__getitem__(index)


def _take(a: Any, indices: Any, axis: int | None = None, out: Any = None, mode: Any = "raise") -> Any:
    if isinstance(indices, Symbol) and out is None:
        return lookups.take(a, indices, axis, mode)
    return np.take(a, indices, axis, **({} if out is None else {"out": out}), mode=mode)


def _extreme(builtin: Callable[..., Any], operation: str) -> Callable[..., Any]:
    """Without it, the largest of d values would take 2^(d-1) branches."""

    def substitute(*args: Any, **options: Any) -> Any:
        values = list(args[0] if len(args) == 1 else args)
        recorder = recorder_of(values)
        if (
            recorder is None
            or options.keys() - {"default"}
            or any(isinstance(v, list | tuple) for v in values)
        ):
            return builtin(values, **options)
        symbols = [as_symbol(recorder, value) for value in values]
        nodes = functools.reduce(functools.partial(recorder.extreme, operation), (s.nodes for s in symbols))
        return Symbol(recorder, nodes, common_dtype(symbols))

    return substitute


def _converting(function: Callable[..., Any]) -> Callable[..., Any]:
    def substitute(data: Any, *args: Any, **options: Any) -> Any:
        if args or options or (recorder := recorder_of(data)) is None:
            return _indexed(function(data, *args, **options))
        symbol = as_symbol(recorder, data)
        return symbol.copy() if function is np.array else symbol

    return substitute


def _on_lists(function: Callable[..., Any]) -> Callable[..., Any]:
    def substitute(a: Any, *args: Any, **options: Any) -> Any:
        recorder = recorder_of(a)
        return function(a if recorder is None else as_symbol(recorder, a), *args, **options)

    return substitute


def _indexed(array: Any) -> Any:
    return array.view(_Indexed) if type(array) is np.ndarray and array.dtype.kind in "biuf" else array


_NUMPY = {"take": _take} | {
    name: _converting(getattr(np, name)) for name in ("array", "asarray", "asanyarray")
}
_NUMPY |= {
    name: _on_lists(getattr(np, name)) for name in ("nan_to_num", "max", "min", "amax", "amin", "sort", "sum")
}
_BUILTINS = {"max": _extreme(builtins.max, "maximum"), "min": _extreme(builtins.min, "minimum")}


class _NumPy(ModuleType):
    def __getattr__(self, name: str) -> Any:
        return _NUMPY.get(name) or getattr(np, name)


_KNOWN: dict[int, Any] = {id(np): _NumPy("numpy")} | {id(getattr(np, name)): f for name, f in _NUMPY.items()}


def names_in(code: CodeType) -> set[str]:
    """The globals and attributes that it uses, with those of the functions that it defines."""
    return set(code.co_names).union(*(names_in(c) for c in code.co_consts if isinstance(c, CodeType)))


def _is_users(thing: Any) -> bool:
    return str(thing.__module__).partition(".")[0] not in _LIBRARIES


def _holds_arrays(mapping: dict[Any, Any]) -> bool:
    return any(type(value) is np.ndarray for value in mapping.values())


class _Copier:
    def __init__(self) -> None:
        self._copies = dict(_KNOWN)
        self._originals: list[Any] = []  # so that no id is used twice

    def __call__(self, value: Any) -> Any:
        if id(value) not in self._copies:
            self._originals.append(value)
            self._copies[id(value)] = value  # what a recursive function finds for itself
            self._copies[id(value)] = self._copy(value)
        return self._copies[id(value)]

    def _copy(self, value: Any) -> Any:
        if isinstance(value, FunctionType) and _is_users(value):
            return self._function(value)
        if isinstance(value, MethodType):
            return MethodType(self(value.__func__), self(value.__self__))
        if isinstance(value, functools.partial):
            return functools.partial(self(value.func), *map(self, value.args), **self._values(value.keywords))
        if type(value) is list and value and isinstance(value[0], int | float):
            return _IndexedList(value)
        if isinstance(value, getattr(sys.modules.get("pandas"), "Index", ())):  # it defers to no operand
            return _indexed(np.asarray(value))
        if type(value) is dict and _holds_arrays(value):
            return self._values(value)
        if type(value) is SimpleNamespace:
            return SimpleNamespace(**self._values(vars(value)))
        if self._is_model(value):
            copy = object.__new__(type(value))
            vars(copy).update(self._values(vars(value)))
            return copy
        return _indexed(value)

    @staticmethod
    def _is_model(value: Any) -> bool:
        """An object of a user's class that holds arrays, and owns nothing that a copy could release."""
        kind: Any = type(value)
        plain = (
            kind.__new__ is object.__new__ and not hasattr(kind, "__del__") and not hasattr(kind, "__slots__")
        )
        return plain and _is_users(kind) and _holds_arrays(vars(value))

    def _values(self, mapping: dict[str, Any]) -> dict[str, Any]:
        return {key: self(value) for key, value in mapping.items()}

    def _function(self, function: FunctionType) -> FunctionType:
        known = function.__globals__
        used = self._values({name: known[name] for name in names_in(function.__code__) if name in known})
        defaults = tuple(map(self, function.__defaults__ or ()))
        cells = tuple(map(self._cell, function.__closure__ or ()))
        copy = FunctionType(function.__code__, _BUILTINS | known | used, function.__name__, defaults, cells)
        copy.__kwdefaults__ = self._values(function.__kwdefaults__ or {})
        vars(copy).update(vars(function))
        return copy

    def _cell(self, cell: CellType) -> CellType:
        try:
            value = cell.cell_contents
        except ValueError:  # not yet assigned
            return cell
        return cell if self(value) is value else CellType(self(value))


def with_substitutes(function: Callable[..., Any]) -> Callable[..., Any]:
    copier = _Copier()
    call = type(function).__call__
    if isinstance(call, FunctionType) and _is_users(call):
        return MethodType(copier(call), copier(function))
    return copier(function)  # type: ignore[no-any-return]
