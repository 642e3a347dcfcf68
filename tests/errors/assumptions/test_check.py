"""`check` on models whose regularity is known by calculus."""

import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate, special

import levyfbsde as lf
import problems

GAMMA = lf.Gamma(shape=4, rate=4)
TWO_SIDED = lf.VarianceGamma(sigma=0.5, nu=0.5, theta=0)
ARGUMENTS = {"terminal": "x", "driver": "t, x, y, z, gamma", "rho": "e"}


def model(x0=0.3, levy=GAMMA, **texts):
    """A harmless problem, but for the coefficients that are given as source text."""
    given = {"diffusion": "0.2", "terminal": "0", "rho": "np.tanh(e)"} | texts
    functions = {
        name: eval(f"lambda {ARGUMENTS.get(name, 't, x')}: {text}", {"np": np, "special": special})
        for name, text in given.items()
    }
    forward = {name: functions.pop(name) for name in ("drift", "diffusion", "jump") if name in functions}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lf.PerformanceWarning)
        return lf.FBSDE(lf.SDE(x0=x0, T=1, levy=levy, **forward), **functions)


def only_failure(problem):
    report = lf.check(problem)
    assert not report.ok
    assert len(report.failures) == 1, report
    assert "FAILS" in str(report)
    return report.failures[0]


def number_after(words, text):
    return float(re.search(rf"{words} \[?(-?[\d.]+(e[-+]\d+)?)", text)[1])


@pytest.mark.parametrize(
    "build",
    [problems.wave, problems.sine, problems.butterfly, problems.bergman, lambda: problems.basket(100)],
    ids=["wave", "sine", "butterfly", "bergman", "basket"],
)
def test_sound_problems(build):
    report = lf.check(build())
    assert report.ok, report
    assert "Corollary 1 bounds" in report.promise


def test_the_constants_of_wave():
    details = [finding.detail for finding in lf.check(problems.wave()).findings]
    drift, diffusion, jump, moment, terminal, driver, rho, second = details
    slopes = [number_after("up to", detail) for detail in (drift, diffusion, jump, terminal)]
    assert slopes == pytest.approx([0.5, 0.1, 0.2, 2], rel=0.01)
    assert driver.endswith("0.2 in x, 0.1 in y, 0.3 in z, 0.5 in gamma")
    assert number_after("=", moment) == 0.25
    assert number_after("≤", rho) == pytest.approx(1, rel=0.01)
    assert number_after("vanish at e =", second) == pytest.approx(5, rel=0.01)  # 1 / max |0.2 cos x|


@pytest.mark.parametrize("x0", [1e-4, 0.3, 100])
@pytest.mark.parametrize(
    "text",
    [
        "abs(x - 0.7) + np.maximum(x, 0)",
        "np.tanh(1e5 * x)",
        "np.sin(50 * x)",
        "np.sqrt(1 + x * x)",
        "np.clip(x, -30, 30) ** 3",
        "np.log(1 + np.exp(x))",
        "np.exp(x) / (1 + np.exp(x))",
        "np.exp(-x * x) + special.ndtr(x)",
        "np.sin(x) / x",
        "1e9 + np.sin(x)",
        "np.maximum(110.3 - np.exp(x), 0)",
        "np.sqrt(t) + np.sqrt(abs(t - 0.3)) + np.sqrt(1 - t)",
        "np.interp(np.asarray(x, float), [0, 1, 2], [0, 1, 0])",
        "np.log(1 + np.exp(np.asarray(x, float)))",
    ],
)
def test_no_false_alarm(text, x0):
    report = lf.check(model(x0, None, drift=text))
    assert report.ok, report


@pytest.mark.parametrize("x0", [0.04, 100])
@pytest.mark.parametrize(
    ("name", "text", "assumption", "words"),
    [
        ("diffusion", "np.sqrt(x)", "1(i)", "not finite at x = -"),
        (
            "diffusion",
            "np.sqrt(abs(x))",
            "1(i)",
            "not Lipschitz in x at x = 0:",
        ),
        ("diffusion", "0.01 * np.sqrt(np.maximum(x, 0)) + x", "1(i)", "not Lipschitz in x at x = 0:"),
        ("diffusion", "abs(np.asarray(x, float)) ** 0.8", "1(i)", "power of about 0.8"),
        ("drift", "x * np.sin(x)", "1(i)", "without bound"),
        ("drift", "x * np.log(1 + x * x)", "1(i)", "without bound"),
        ("drift", "1 / (x - 2)", "1(i)", "x = 2"),
        ("drift", "np.where(t < 0.4, 1, 2)", "1(i)", "discontinuous in t at t = 0.4"),
        ("drift", "t**0.2", "1(i)", "not ½-Hölder in t at t = 0:"),
        ("drift", "np.nan", "1(i)", "not finite at every point"),
        ("terminal", "x > 1.25", "1(i)", "discontinuous in x at x = 1.25"),
        ("terminal", "np.sin(x) + 1e-3 * (x > 1.25)", "1(i)", "discontinuous in x at x = 1.25"),
        ("terminal", "np.maximum(np.exp(x) - 100, 0)", "1(i)", "without bound"),
        ("driver", "y - y**3", "1(ii)", "not Lipschitz in y"),
        ("driver", "1e-6 * z**2 + y", "1(ii)", "not Lipschitz in z"),
        ("driver", "y * gamma", "1(ii)", "not Lipschitz in y, gamma"),
        ("driver", "np.sign(gamma)", "1(ii)", "discontinuous in gamma at gamma = 0"),
        ("rho", "1", "1(iii)", "as e nears 0"),
        ("rho", "np.minimum(np.sqrt(abs(e)), 1)", "1(iii)", "as e nears 0"),
        ("rho", "e", "1(iii)", "as |e| grows"),
        ("rho", "np.expm1(e)", "1(iii)", "as |e| grows"),
        ("jump", "-x", "2", "reach zero: h_x is -1"),
        ("jump", "np.sin(2 * x)", "2", "reach zero"),
        ("jump", "0.1 * abs(x - 1)", "2", "no derivative in x at x = 1"),
    ],
)
def test_a_fault_is_found_and_placed(name, text, assumption, words, x0):
    failure = only_failure(model(x0, **{name: text}))
    assert (failure.subject, failure.assumption) == (name, assumption)
    assert words in failure.detail


@settings(max_examples=25)
@given(st.floats(-20, 20), st.sampled_from([0, 0.3, 0.5, 0.8, 1, 1.5]), st.floats(0.01, 100))
def test_a_cusp_anywhere(place, power, size):
    text = f"np.cos(x) + {size} * np.clip(x - {place}, 0, 3) ** {power or 1} * (x > {place})"
    report = lf.check(model(levy=None, terminal=text if power else f"{text} + {size} * (x > {place})"))
    assert report.ok == (power >= 1), report
    if not report.ok:
        detail = report.failures[0].detail
        assert number_after("x =", detail) == pytest.approx(place, rel=1e-3, abs=1e-6)
        assert (
            number_after("about", detail) == pytest.approx(power, abs=0.11) if power else "discont" in detail
        )


@pytest.mark.parametrize("texts", [{"jump": "x"}, {"rho": "1 - np.exp(-e)"}])
def test_only_the_sides_with_jumps_matter(texts):
    assert lf.check(model(**texts)).ok
    assert only_failure(model(levy=TWO_SIDED, **texts)).subject in texts


@pytest.mark.parametrize(
    ("d", "levy", "texts", "subject"),
    [
        (100, None, {"diffusion": "[*x[:63], np.sqrt(abs(x[63])), *x[64:]]"}, "diffusion"),
        (100, None, {"terminal": "np.max(x, axis=0)", "driver": "np.linalg.norm(z, axis=0)"}, None),
        (100, None, {"driver": "np.sum(z**2, axis=0)"}, "driver"),
        (3, None, {"terminal": "np.linalg.norm(x, axis=0) ** 0.5"}, "terminal"),
        (3, None, {"terminal": "x[0] > x[1]"}, "terminal"),
        (3, None, {"drift": "x * x[0]"}, "drift"),
        (30, [GAMMA] * 30, {"jump": "x"}, None),
        (30, [GAMMA] * 29 + [TWO_SIDED], {"jump": "x"}, "jump"),
        (2, [GAMMA, TWO_SIDED], {"jump": "[x[0] + x[1], x[0]]"}, None),
        (2, [GAMMA, TWO_SIDED], {"jump": "[x[1], x[0] + x[1]]"}, "jump"),
        (2, GAMMA, {"jump": "[x[1], x[0]]"}, "jump"),  # det = 1 - e²
        (2, GAMMA, {"jump": "[x[1], -x[0]]"}, None),  # det = 1 + e²
        (2, [GAMMA, TWO_SIDED], {"jump": "[[x[0], 1], [x[1], x[0]]]"}, None),
        (2, [TWO_SIDED, GAMMA], {"jump": "[[x[0], 1], [x[1], x[0]]]"}, "jump"),
    ],
)
def test_vectors(d, levy, texts, subject):
    report = lf.check(model(np.full(d, 0.3), levy, **texts))
    assert [failure.subject for failure in report.failures] == [subject] * bool(subject), report


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        ({"drift": "x**3"}, "neither a unique solution nor a rate"),
        ({"terminal": "x**3"}, "Lemma 1 bound the errors of X .* nothing for Y"),
        ({"obstacle": "x"}, "does not treat obstacles"),
        ({"jump": "-x", "driver": "z"}, "Theorem 2 and Corollary 1 are lost"),
        ({"jump": "-x", "driver": "y"}, "Corollary 1 bounds .* does not read z"),
        ({"jump": "-x", "driver": "z", "diffusion": "0"}, "Corollary 1 bounds .* no diffusion"),
    ],
)
def test_what_the_paper_still_promises(texts, words):
    assert re.search(words, lf.check(model(**texts)).promise)


def test_a_forward_equation_alone():
    assert lf.check(problems.wave().forward).ok
    assert "do not need Assumption 2" in lf.check(model(jump="-x").forward).promise


def test_a_callback_that_raises_is_a_finding():
    line = interpolate.interp1d([50, 200], [1, 2])
    with pytest.warns(lf.PerformanceWarning):
        sde = lf.SDE(x0=100, T=1, diffusion=lambda t, x: line(x))
    detail = only_failure(sde).detail
    assert detail.startswith("raises ValueError")
    assert 45 < number_after("x =", detail) < 50


def test_bad_input():
    with pytest.raises(TypeError, match="problem must be an SDE or an FBSDE"):
        lf.check(GAMMA)
    with pytest.raises(ValueError, match="p must be at least 2"):
        lf.check(problems.wave(), p=1)


def test_only_states_within_the_bounds_are_probed():
    def drift(t, x):
        return np.sqrt(1 + x)

    assert lf.check(lf.SDE(1, 1, drift, bounds=(0, None))).ok
    assert not lf.check(lf.SDE(1, 1, drift)).ok


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"domain": lambda t, x: 2 - x}, "a domain"),
        ({"jump": lambda t, x, e: np.sin(e)}, "a jump map"),
        ({"intensity": lambda t, x: 2 + np.sin(x)}, "an intensity"),
    ],
)
def test_check_says_what_the_paper_does_not_treat(more, words):
    report = lf.check(lf.SDE(0, 1, levy=lf.Gamma(1, 1), **more))
    assert report.ok
    assert f"does not treat {words}" in report.promise
