"""A pickle names nothing private, and keeps what a description alone might lose."""

import copy
import io
import pickle
from pathlib import Path

import numpy as np
import pytest

import levyfbsde as lf
import sample_callbacks
from levyfbsde._storage.archive import VERSION
from levyfbsde._storage.pickles import KINDS
from levyfbsde._support.values import Stored
from sample_values import values

SAMPLES = sorted((Path(__file__).parents[1] / "data" / "first-release").glob("*.pickle"))
STABLE = {("levyfbsde", name) for name in (*lf.__all__, "_unpickle")}


def names_in(thing):
    names = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            names.add((module, name))
            return super().find_class(module, name)

    Watching(io.BytesIO(pickle.dumps(thing))).load()
    return {(module, name) for module, name in names if module.startswith("levyfbsde")}


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.stem)
def test_a_pickle_names_only_the_loader_and_public_names(sample):
    names = names_in(pickle.loads(sample.read_bytes()))
    assert names
    assert names <= STABLE


def test_public_functions_and_classes_pickle_under_their_public_names():
    public = [name for name in lf.__all__ if callable(getattr(lf, name))]
    assert names_in([getattr(lf, name) for name in public]) == {("levyfbsde", name) for name in public}


def test_every_stored_class_has_a_kind():
    def leaves(cls):
        own = [sub for sub in cls.__subclasses__() if sub.__module__.startswith("levyfbsde")]
        return {leaf for sub in own for leaf in leaves(sub)} or {cls}

    assert leaves(Stored) == {kind.cls for kind in KINDS.values()}


def test_a_newer_pickle_is_refused():
    loader, (_, *rest) = lf.Gamma(1, 2).__reduce__()
    with pytest.raises(ValueError, match=f"version {VERSION + 1}, which is newer.*upgrade"):
        loader(VERSION + 1, *rest)


def test_a_shared_measure_comes_back_as_one():
    first, second = pickle.loads(pickle.dumps(lf.SDE([0, 0], 1, levy=[lf.Gamma(1, 2)] * 2))).levy
    assert first is second


def test_opening_a_problem_calls_none_of_its_callbacks(monkeypatch):
    with pytest.warns(lf.PerformanceWarning):
        problem = lf.FBSDE(lf.Gamma(1, 2).process(1), np.sin, sample_callbacks.driver)
    data, calls = pickle.dumps(problem), []
    monkeypatch.setattr(sample_callbacks, "driver", lambda *arguments: calls.append(arguments))
    pickle.loads(data)
    assert calls == []


class Reverting(lf.SDE):
    def __init__(self, rate):
        super().__init__(1, 1, drift=lambda t, x: -rate * x, levy=Exponential(1, 2))
        self.rate = rate


class Exponential(lf.Gamma):
    pass


@pytest.mark.parametrize("copied", [lambda x: pickle.loads(pickle.dumps(x)), copy.copy, copy.deepcopy])
def test_a_users_subclass_keeps_its_class_and_attributes(copied):
    sde = Reverting(3)
    twin = copied(sde)
    assert (type(twin), type(twin.levy), twin.rate) == (Reverting, Exponential, 3)
    assert values(lf.simulate(twin, 2, 3, rng=1)) == values(lf.simulate(sde, 2, 3, rng=1))
