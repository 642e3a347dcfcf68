"""The first release's public names are still there, and take every call that they took.

tests/data/public-names.json is what tests/common/public_names.py printed under that release.
"""

import json
from pathlib import Path

import pytest

from public_names import parameters, public_names

RECORDED = json.loads((Path(__file__).parents[1] / "data" / "public-names.json").read_text())
BY_PLACE = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
BY_NAME = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def refusals(old, new):
    """The parameters for which a call that fitted `old` would not fit `new`, or would mean another one."""
    places = [name for name, kind, _ in new if kind in BY_PLACE]
    keywords = {name for name, kind, _ in new if kind in BY_NAME}
    required = {name for name, _, default in old if default is None}
    return {
        *(name for i, (name, kind, _) in enumerate(old) if kind in BY_PLACE and places[i : i + 1] != [name]),
        *(name for name, kind, _ in old if kind in BY_NAME and name not in keywords),
        *(name for name, kind, _ in old if kind in VARIADIC and kind not in {kind for _, kind, _ in new}),
        *(
            name
            for name, kind, default in new
            if default is None and kind not in VARIADIC and name not in required
        ),
    }


@pytest.fixture(scope="module")
def current():
    return public_names()


def test_every_name_is_still_there(current):
    assert RECORDED.keys() - current.keys() == set()


def test_every_call_is_still_taken(current):
    refused = {
        name: refusals(old, current.get(name) or []) for name, old in RECORDED.items() if old is not None
    }
    assert {name: found for name, found in refused.items() if found} == {}


@pytest.mark.parametrize(
    ("new", "refused"),
    [
        (lambda a, b=1, *, c=2: 0, set()),
        (lambda a=0, b=5, c=2, d=3, *, e=4, **more: 0, set()),
        (lambda a, b=1: 0, {"c"}),
        (lambda a, b, *, c=2: 0, {"b"}),
        (lambda a, *, b=1, c=2: 0, {"b"}),
        (lambda a, /, b=1, *, c=2: 0, {"a"}),
        (lambda a, d=0, b=1, *, c=2: 0, {"b"}),
        (lambda a, b=1, *, c=2, d: 0, {"d"}),
    ],
)
def test_additions_pass_and_other_changes_are_caught(new, refused):
    assert refusals(parameters(lambda a, b=1, *, c=2: 0), parameters(new)) == refused
