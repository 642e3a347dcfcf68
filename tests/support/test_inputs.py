"""What the user hands over is copied whole, and is left as it was."""

import pickle
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest

import levyfbsde as lf


def everything(a):
    """A problem with an array in every place that takes one. `a` makes the arrays."""
    weights, table = a([0.4, 0.6]), lf.Table(a([0, 1]), a([1, 2]))
    surface = lf.Table((a([0, 1]), a([0, 2])), a([[1, 2], [3, 4]]))
    levy = [
        lf.CompoundPoisson(1, a([0.1, 0.2])),
        lf.CompoundPoisson(1, a([[0.1, 0.2], [0.2, -0.1]])),
        lf.Subordinated(lf.CompoundPoisson(1, 1), a([0, 0.1]), a(np.eye(2))),
    ]
    sde = lf.SDE(
        a([1, 1]),
        1,
        drift=a([0.1, 0.2]),
        diffusion=a([[0.2, 0], [0.1, 0.3]]),
        jump=a(np.full((2, 5), 0.1)),
        levy=levy,
        bounds=(a([-50, -50]), a([50, 50])),
        domain=lambda t, x: x[0] + table(t),
        monitor=a([0.5]),
        events=[(a([0.25]), a([1.1, 0.9]))],
        intensity=a([1, 2, 1]),
    )
    return lf.FBSDE(sde, lambda x: weights @ x, obstacle=lambda t, x: surface(t, x[0]) / 4, exercise=a([0.5]))


@pytest.mark.filterwarnings("ignore:bounds says")
def test_changing_an_input_later_changes_nothing():
    given = []

    def array(values):
        given.append(np.array(values, float))
        return given[-1]

    def outcome():
        return pickle.dumps(problem), repr(problem), lf.solve(problem, steps=4, paths=500, rng=1).y0

    problem = everything(array)
    before = outcome()
    for one in given:
        one *= 0.5  # which also shows that it is still writable
    assert outcome() == before


def test_batches_read_their_inputs_when_they_are_made():
    sde = lf.SDE(0, 1, diffusion=1, levy=lf.Gamma(1, 1))
    options = {"save_at": np.array([0.5, 1]), "start": np.arange(6.0), "truncation": np.array([4.0])}
    expected = lf.simulate(sde, 4, 6, rng=1, **options)
    batches = lf.batches(sde, 4, 6, size=2, rng=1, **options)
    for one in options.values():
        one *= 0.5
    assert np.array_equal(np.concatenate([batch.x for batch in batches]), expected.x)


MASKED = np.ma.masked_greater([0.25, 0.5, 1e20], 1)
USES = {
    "x0": lambda data: lf.SDE(data, 1),
    "T": lambda data: lf.SDE(0, data[2]),
    "drift": lambda data: lf.SDE([0, 0, 0], 1, data),
    "diffusion": lambda data: lf.SDE([0, 0], 1, 0, [data, data]),
    "values": lambda data: lf.Table([0, 1, 2], data),
    "x": lambda data: lf.Table(data, [0, 1, 2]),
    "a table's argument": lambda data: lf.Table([0, 1], [0, 1])(data),
    "start": lambda data: lf.simulate(lf.SDE(0, 1), 1, 3, start=list(data)),
    "mean": lambda data: lf.Subordinated(lf.Gamma(1, 1), data, np.eye(3)),
    "u": lambda data: lf.Gamma(1, 1).exponent(data),
}


@pytest.mark.parametrize("name", USES)
def test_masked_entries_are_refused(name):
    with pytest.raises(ValueError, match=f"^{name} has masked entries.*compressed"):
        USES[name](MASKED)
    USES[name](np.ma.array([0.25, 0.5, 1], mask=False))


def test_a_mask_inside_a_function_is_not_dropped():
    with pytest.raises(ValueError, match="must be finite"):
        lf.Table.of(lambda t: np.ma.sqrt(t), -1, 1)
    with pytest.warns(lf.PerformanceWarning, match="masked"):
        lf.SDE(0, 1, lambda t, x: np.take(MASKED, (2.5 * t).astype(int)))


Pair = namedtuple("Pair", "a b")


@pytest.mark.parametrize(
    ("given", "entries"),
    [
        (pd.Series({"a": 1, "b": 2}), lambda p: (p["a"], p["b"])),
        (pd.DataFrame({"a": [1], "b": [2.0]}, ["row"]), lambda p: (p.loc["row", "a"], p.loc["row", "b"])),
        ([1, 2], lambda p: (p + p)[2:]),
        (Pair(1, 2), lambda p: (p.a, p.b)),
        (np.array([1, 2], np.float32), lambda p: np.multiply(p, 2, out=p) / 2),
    ],
    ids=["Series", "DataFrame", "list", "named tuple", "array that build overwrites"],
)
def test_build_gets_a_copy_of_each_parameter_in_its_own_type(given, entries):
    def build(p):
        assert type(p) is type(given)
        a, b = entries(p)
        return lf.FBSDE(lf.SDE(a, 1, 3 * b, 1), lambda x: x)

    found = lf.sensitivities(build, {"p": given}, tol=0.01, rng=1)
    np.testing.assert_allclose(found.first["p"].value.ravel(), [1, 3], atol=0.01)
    assert np.ravel(given).tolist() == [1, 2]
