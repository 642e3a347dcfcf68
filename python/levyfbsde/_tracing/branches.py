"""Traces a function that branches on its arguments: one call for each branch, and then a join."""

import math
from collections.abc import Callable

import numpy as np

from .graphs import BadData, Nodes, Recorder
from .signatures import BadShape, BadType

MOST_BRANCHES = 512  # each is a call, so giving up takes about a second
_MOST_TESTS = 10_000  # in one call; a loop whose condition never changes opens no new branch
TOO_MANY = f"it has more than {MOST_BRANCHES} branches, or loops until a value is reached"

# How a branch says that it is not meant to be taken. Its value is then NaN.
UNDEFINED = (ArithmeticError, AssertionError, LookupError, ValueError, BadType)

Choices = tuple[bool, ...]


class _Branch:
    """Answers the conditions of one call: by `choices` as far as they go, and then with True.

    A condition that the earlier answers settle is no fork, so n thresholds on t make n + 1 branches, not 2^n.
    """

    def __init__(self, recorder: Recorder, choices: Choices) -> None:
        self.recorder, self.choices = recorder, list(choices)
        self.forks: list[int] = []  # their conditions
        self._answers: dict[int, bool] = {}
        self._ranges: dict[int, tuple[float, float, bool]] = {}  # lowest, highest, and whether it may be NaN
        self._tests = 0

    def __call__(self, condition: int) -> bool:
        self._tests += 1
        if self._tests > _MOST_TESTS or len(self.forks) >= MOST_BRANCHES:
            self.recorder.refuse(TOO_MANY)
        if condition not in self._answers:
            self._answers[condition] = self._answer(condition)
        return self._answers[condition]

    def _answer(self, condition: int) -> bool:
        operation, a, b = self.recorder.row(condition)
        left, right = self.recorder.number(a), self.recorder.number(b)
        if operation not in ("less", "less_equal") or (left is None) == (right is None):
            return self._fork(condition)
        node, limit = (a, right) if left is None else (b, left)
        assert limit is not None
        low, high, nan = self._ranges.get(node) or (-math.inf, math.inf, self.recorder.may_be_nan(node))
        # The last value on the lower side of the limit, and the first on the upper.
        under = math.nextafter(limit, -math.inf) if (operation == "less") == (left is None) else limit
        sides = (low, min(high, under)), (max(low, math.nextafter(under, math.inf)), high)
        holds, fails = sides if left is None else sides[::-1]
        answer = holds[0] <= holds[1] and ((fails[0] > fails[1] and not nan) or self._fork(condition))
        self._ranges[node] = (*holds, False) if answer else (*fails, bool(nan))
        return answer

    def _fork(self, condition: int) -> bool:
        if len(self.forks) == len(self.choices):
            self.choices.append(True)
        self.forks.append(condition)
        return self.choices[len(self.forks) - 1]


def follow(recorder: Recorder, call: Callable[[], Nodes]) -> Nodes:
    """What `call` gives on each of its branches, joined into one array of nodes."""
    conditions: dict[Choices, int] = {}
    results: dict[Choices, Nodes | None] = {}
    pending: list[Choices] = [()]
    while pending:
        given = pending.pop()
        branch = recorder.decide = _Branch(recorder, given)
        try:
            result = call()
        except UNDEFINED as error:
            if not branch.forks or isinstance(error, BadShape | BadData):
                raise
            result, failure = None, error
        choices = tuple(branch.choices)
        results[choices] = result
        for depth in range(len(given), len(choices)):
            conditions[choices[:depth]] = branch.forks[depth]
            pending.append((*choices[:depth], False))
        if recorder.refusal is not None or len(conditions) >= MOST_BRANCHES:
            recorder.refuse(TOO_MANY)
    shapes = {result.shape for result in results.values() if result is not None}
    if not shapes:
        raise failure
    if len(shapes) > 1:
        recorder.refuse(
            f"its branches give different shapes, {' and '.join(sorted(str(s[:-1]) for s in shapes))}"
        )
    undefined = np.full(shapes.pop(), recorder.constant(np.array(np.nan)))
    joined = {choices: undefined if result is None else result for choices, result in results.items()}
    for choices in sorted(conditions, key=len, reverse=True):
        joined[choices] = _join(
            recorder, conditions[choices], joined[*choices, True], joined[*choices, False]
        )
    return joined[()]


def _join(recorder: Recorder, condition: int, yes: Nodes, no: Nodes) -> Nodes:
    """`x if x > 0 else 0` becomes a maximum, which the solver knows to be continuous."""
    nodes = np.where(yes == no, yes, recorder.apply("select", np.array(condition, np.int32), yes, no))
    operation, a, b = recorder.row(condition)
    if operation in ("less", "less_equal"):
        for name, chosen in (("maximum", (yes == b) & (no == a)), ("minimum", (yes == a) & (no == b))):
            if chosen.any():
                nodes[chosen] = recorder.extreme(name, no[chosen], yes[chosen])
    return nodes
