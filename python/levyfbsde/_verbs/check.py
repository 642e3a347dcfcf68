"""The verb `check`: runs the probes on a problem, and says what the paper proves given their findings."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._errors.assumptions.bound import norm_order
from .._errors.assumptions.jumps import invertibility, rho_constant, sizes_seen
from .._errors.assumptions.probe import Probe, Violation
from .._errors.assumptions.regularity import regularity
from .._errors.assumptions.report import Finding, Report
from .._measures.measure import Measure, size_components
from .._problems.equations import FBSDE, SDE, backward_spec, forward_spec
from .._problems.spec import BackwardSpec, ForwardSpec
from .._support.arguments import Floats
from .._tracing.agreement import depends_on
from .._tracing.coefficients import Coefficient
from .._tracing.samples import around


def check(problem: SDE | FBSDE, p: float = 2) -> Report:
    """Probe the paper's Assumptions 1 and 2, and the p-th moment of each measure.

    Print the report to see what fails, where, and what the paper still proves; `.ok` says that nothing was
    seen to fail. The probe tries finitely many points, so it finds faults and cannot prove their absence. It
    only advises: a bad model raises nothing here, and every verb runs whatever the report says.
    """
    if not isinstance(problem, SDE | FBSDE):
        raise TypeError(f"problem must be an SDE or an FBSDE, got {problem!r}")
    p = norm_order(p)
    spec = backward_spec(problem) if isinstance(problem, FBSDE) else None
    if spec is not None and spec.has_feedback:
        raise ValueError(
            "check probes the paper's assumptions, which cover no controls and no forward equation that "
            "reads the solution; solve with tol= for a bound on the error"
        )
    sde = forward_spec(problem) if spec is None else spec.forward
    seen = sizes_seen(sde.T)
    with np.errstate(all="ignore"):
        forward = [_continuity("1(i)", coefficient, sde) for coefficient in (sde.drift, sde.diffusion)]
        second = []
        rates = [] if sde.intensity is None else [sde.intensity]
        if sde.measures:
            forward += [
                _continuity("1(i)", one, sde) for one in (rates if sde.changes else [sde.jump, *rates])
            ]
            forward.append(_find("moment", "levy", partial(_moments, sde, p)))
        if sde.measures and not sde.general_jumps:
            second = [_find("2", "jump", partial(_second_assumption, sde, seen))]
        backward = [] if spec is None else list(_backward(spec, seen))
        held = [all(finding.holds for finding in part) for part in (forward, backward, second)]
        return Report((*forward, *backward, *second), _beyond_the_paper(sde, spec) or _promise(spec, *held))


def _find(assumption: str, subject: str, examine: Callable[[], str]) -> Finding:
    try:
        return Finding(assumption, subject, True, examine())
    except Violation as violation:
        return Finding(assumption, subject, False, str(violation))
    except (ArithmeticError, ValueError, MemoryError) as error:  # a measure that cannot be sampled, say
        return Finding(assumption, subject, False, f"could not be probed: {error}")


def _continuity(assumption: str, coefficient: Coefficient, sde: ForwardSpec) -> Finding:
    def examine() -> str:
        slopes = regularity(Probe(coefficient, sde.bounds), sde.x0, sde.T).slopes
        listed = ", ".join(f"{slope:.3g} in {name}" for name, slope in slopes.items() if slope)
        return f"is Lipschitz, with slopes up to {listed}" if listed else "is constant in the state"

    return _find(assumption, coefficient.name, examine)


def _moments(sde: ForwardSpec, p: float) -> str:
    moments = [measure.moment(p) for measure in sde.measures]
    for measure, moment in zip(sde.measures, moments, strict=True):
        if not math.isfinite(moment):
            raise Violation(f"has an infinite ∫|e|^{p:g} ν(de), from the tails of {measure!r}")
    return f"has ∫|e|^{p:g} ν(de) = {sum(moments):.3g}"


def _second_assumption(sde: ForwardSpec, seen: Callable[[Measure], Floats]) -> str:
    probe = Probe(sde.jump, sde.bounds)
    detail = invertibility(probe, sde, seen)
    try:
        kink = regularity(probe, sde.x0, sde.T).kink
    except Violation:  # reported under Assumption 1
        return detail
    if kink is not None:
        raise Violation(f"has no derivative in x at {probe.describe(kink)}")
    return detail


def _backward(problem: BackwardSpec, seen: Callable[[Measure], Floats]) -> Iterator[Finding]:
    sde = problem.forward
    yield _continuity("1(i)", problem.terminal, sde)
    if problem.driver is not None:
        yield _continuity("1(ii)", problem.driver, sde)
    served: dict[Coefficient, list[Measure]] = {}
    for rho, measure in zip(problem.rho, sde.measures, strict=False):
        if size_components(measure) is None:
            served.setdefault(rho, []).append(measure)

    def examine(rho: Coefficient) -> str:
        extremes = [e for measure in served[rho] for e in (*seen(measure)[:1], *seen(measure)[-1:])]
        return f"keeps |rho(e)| ≤ {rho_constant(Probe(rho), np.sort(extremes)):.3g} min(1, |e|)"

    for rho in served:
        yield _find("1(iii)", rho.name, partial(examine, rho))


def _waiver(problem: BackwardSpec) -> str | None:
    """Why the problem can do without Assumption 2, by the remark after Theorem 2."""
    sde, driver = problem.forward, problem.driver
    diffusion = Probe(sde.diffusion, sde.bounds)
    constant = not (diffusion.reads("t") or diffusion.reads("x"))
    if constant and not diffusion.values(np.zeros((1 + sde.shape.d, 1))).any():
        return "there is no diffusion"
    if driver is None or not depends_on(
        driver, Probe(driver).rows["z"], around(driver.signature, *sde.region)
    ):
        return "the driver does not read z"
    return None


def _beyond_the_paper(sde: ForwardSpec, problem: BackwardSpec | None) -> str | None:
    uses = {
        "a domain": sde.domain is not None,
        "events": sde.events,
        "a jump map c(t, x, e)": sde.changes,
        "an intensity": sde.intensity is not None,
        "vector sizes": any(sde.shape.sizes),
        "a system": problem is not None and problem.k > 1,
        "an integrand": problem is not None and problem.integrand,
    }
    if not (found := [name for name, used in uses.items() if used]):
        return None
    return (
        f"The paper does not treat {' or '.join(found)}, so it promises nothing here, and only what its own "
        "equations have was probed. A search for a tolerance measures the rates itself."
    )


def _promise(problem: BackwardSpec | None, forward: bool, backward: bool, second: bool) -> str:
    if not forward:
        return (
            "All of the paper's results rest on the forward equation's assumptions, so it promises neither a "
            "unique solution nor a rate. The schemes still run: measure their rates with convergence()."
        )
    bounds_for_x = "Proposition 1 and Lemma 1 bound the errors of X from truncation and from the time steps"
    if problem is None:
        return bounds_for_x + ("." if second else "; they do not need Assumption 2.")
    if problem.obstacles:
        return f"{bounds_for_x}. The paper does not treat obstacles, so it promises nothing for Y, Z and Γ."
    if not backward:
        return (
            f"{bounds_for_x}, but the paper promises nothing for Y, Z and Γ. The schemes still run: measure "
            "their rates with convergence()."
        )
    corollary = "Corollary 1 bounds the error of Y, Z and Γ by a constant times error_bound()"
    if second:
        return f"{corollary}."
    if waiver := _waiver(problem):
        return f"{corollary} all the same: it does not need Assumption 2, since {waiver}."
    return (
        f"{bounds_for_x}, and Theorem 1 the truncation error of Y, Z and U. Theorem 2 and Corollary 1 are "
        "lost: the regularity of Z in time falls from N^(-1/2) to N^(-1/2 + ε) for every ε > 0, while Y and "
        "Γ keep theirs."
    )
