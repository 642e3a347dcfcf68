"""A few rough problems of each kind. `python -m bench.sections.rough` runs thousands."""

import itertools

import numpy as np
import pytest

import rough
import rough_feedback
import rough_systems

FEW = 2
LOOSER = 5  # times the benchmark's tolerance, for little of its work


@pytest.mark.parametrize("number", [number for kind in rough.KINDS for number in rough.numbers(kind, FEW)])
def test_the_stated_error_holds(number):
    outcome = rough.attempt(number, tol=LOOSER * rough.problem(number).tol)
    # Twice a bound at 95% is about four standard errors.
    assert outcome.refused or outcome.miss <= 2, outcome.description


@pytest.mark.parametrize("kind", rough.KINDS)
def test_a_problem_follows_from_its_number_and_has_a_sharp_answer(kind):
    (number,) = rough.numbers(kind, 1)
    first, again = rough.problem(number), rough.problem(number)
    assert (first.kind, first.tol, first.model.known) == (kind, again.tol, again.model.known)
    assert np.isfinite(first.model.known.value)
    assert first.model.known.unsure < first.tol / 4


def test_a_kind_meets_every_combination_of_traits():
    met = {rough.problem(number).traits for number in rough.numbers("side_written_twice", 16)}
    assert met == {some for count in range(5) for some in itertools.combinations(rough.TRAITS, count)}


@pytest.mark.parametrize(
    ("answer", "within", "silently_wrong"),
    [((0.5, 1), True, False), ((1.5, 1), False, False), ((3, 1), False, True), ((1, 0), False, True)],
)
def test_an_answer_is_judged_by_its_stated_error(monkeypatch, answer, within, silently_wrong):
    def given(problem):
        return problem.model.known.value + answer[0] * problem.tol, answer[1] * problem.tol

    monkeypatch.setattr(rough.Problem, "answer", given)
    outcome = rough.attempt(0)
    assert (outcome.within, outcome.silently_wrong, outcome.raised) == (within, silently_wrong, False)


@pytest.mark.parametrize("number", range(FEW * len(rough_systems.KINDS)))
def test_the_stated_error_holds_for_systems(number):
    outcome = rough_systems.attempt(number, LOOSER)
    assert outcome.miss <= 2, outcome.description


@pytest.mark.parametrize("number", range(FEW * len(rough_feedback.KINDS)))
def test_the_stated_error_holds_under_feedback(number):
    outcome = rough_systems.attempt(number, LOOSER, rough_feedback.KINDS)
    assert outcome.miss <= 2, outcome.description
