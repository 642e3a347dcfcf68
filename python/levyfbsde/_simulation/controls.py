"""Control variates for a Lévy process: waves along one direction, whose means its exponent gives."""

import dataclasses
from typing import Any

import numpy as np

from .._problems.spec import ForwardSpec
from .._support.arguments import Floats
from .._tracing.coefficients import Traced
from .._tracing.graphs import Recorder
from .means import Observation
from .settings import forward_equation

_WAVES = 4  # harmonics, which follow the kink of a call to about a twentieth of its deviation
_FREQUENCY = 0.6  # of the first, for each standard deviation: a period then spans all but the far tails
_PATHS_FOR_INPUT = 16  # with fewer, the direction is mostly noise
_FEWEST_CARRYING = 64  # paths, that must carry an output's variance: a fit to fewer hides how rare it is
_RIDGE = 1e-8  # keeps collinear regressors solvable
_LEAST_LINEAR = 1e-3  # of the deviation: a linear fit that explains less gives no direction
_WORTHWHILE = 1 / 2  # of the variance, that the controls may leave: they can double the cost of a path


def has_controls(observation: Observation) -> bool:
    sde = observation.spec
    plain = sde.compensated and sde.domain is None and not (sde.events or sde.general_jumps)
    return (
        plain
        and bool(np.isinf(sde.bounds).all())
        and observation.function.graph is not None
        and forward_equation(sde).constant
        and not observation.heavy_tails
    )


def _characteristic(sde: ForwardSpec, times: Floats, weights: Floats, u: Floats) -> tuple[float, Any]:
    """The mean of s = Σ weights x, over the components and the times, and E exp(iu (s - mean))."""
    start, d = np.append(0.0, sde.x0)[:, None], sde.shape.d
    drift, diffusion, jump = (one.handle(start).reshape(d, -1) for one in sde.coefficients)
    order = np.argsort(times)
    lengths = np.diff(times[order], prepend=0)
    later = np.cumsum(weights[:, order[::-1]], axis=1)[:, ::-1]  # the weight of each interval's increment

    def loadings(matrix: Floats, diagonal: bool) -> Floats:
        found: Floats = matrix * later if diagonal else np.einsum("ij,ik->jk", matrix, later)
        return found

    mean = np.sum(weights * sde.x0[:, None]) + np.sum(drift * later * lengths)
    logs = -(u**2) / 2 * np.sum(loadings(diffusion, sde.shape.diagonal_diffusion) ** 2 * lengths) + 0j
    for measure, loading in zip(sde.measures, loadings(jump, sde.shape.diagonal_jump), strict=False):
        logs += np.sum(measure.exponent(np.outer(u, loading)) * lengths, axis=1)
    return float(mean), np.exp(logs)


def _least_squares(design: Floats, responses: Floats) -> Floats:
    """By regressor and response, for rows that are centred. No BLAS, whose threads would change the bits."""
    gram = np.einsum("ip,jp->ij", design, design)
    scales = np.sqrt(np.diagonal(gram)) + np.finfo(float).tiny ** 0.25
    scaled = gram / scales / scales[:, None] + _RIDGE * np.eye(len(gram))
    right = np.einsum("ip,qp->iq", design, responses) / scales[:, None]
    found: Floats = np.linalg.solve(scaled, right) / scales[:, None]
    return found


def _centred(rows: Floats) -> Floats:
    centred: Floats = rows - rows.mean(axis=1, keepdims=True)
    return centred


def with_controls(observation: Observation, states: Floats, values: Floats, spreads: Floats) -> Observation:
    """The same, with controls if they repay their cost. `states` are those of a pilot, which no later run may
    reuse. The function's `values` there have been centred, and have the deviations `spreads`."""
    function, sde = observation.function, observation.spec
    if (
        len(states) * _PATHS_FOR_INPUT > states.shape[1]
        or not np.isfinite(spreads).all()
        or not spreads.any()
    ):
        return observation
    # The direction is that of the linear fit to the output which varies most.
    weights = _least_squares(_centred(states), values[[spreads.argmax()]])[:, 0]
    if not (deviation := np.einsum("i,ip", weights, states).std()) > _LEAST_LINEAR * spreads.max():
        return observation
    weights *= _FREQUENCY / deviation
    harmonics = np.arange(1.0, _WAVES + 1)
    mean, waves = _characteristic(sde, observation.times, weights.reshape(sde.shape.d, -1), harmonics)

    def controls(x: Any) -> Any:
        phase = np.sum(weights[:, None] * x, axis=0) - mean
        cos, sin = [np.ones_like(phase), np.cos(phase)], [np.zeros_like(phase), np.sin(phase)]
        for rows in (cos, sin):
            for _ in range(_WAVES - 1):
                rows.append(2 * cos[1] * rows[-1] - rows[-2])
        return np.stack([phase, *cos[1:], *sin[1:]]) - np.r_[0, waves.real, waves.imag][:, None]

    design = _centred(controls(states))
    slopes = _least_squares(design, values)
    gram = np.einsum("ip,jp->ij", design, design)
    left = spreads**2 - np.einsum("iq,ij,jq->q", slopes, gram, slopes) / len(design[0])
    if left.max() > _WORTHWHILE * spreads.max() ** 2:
        return observation
    squares = values / np.where(spreads > 0, spreads, 1)[:, None]
    squares *= squares
    kurtosis = np.einsum("qp,qp->q", squares, squares) / states.shape[1]
    slopes *= (left < _WORTHWHILE * spreads**2) & (_FEWEST_CARRYING * kurtosis < states.shape[1])

    recorder = Recorder(len(states), function.signature.paths(2, (len(design),)))
    nodes = function.signature.record(lambda x: controls(x.reshape(len(states), -1)), recorder)
    traced = Traced(function.signature, (len(design),), recorder.finish(nodes[..., 0].ravel()))
    return dataclasses.replace(observation, controls=traced, slopes=slopes.T.ravel().tolist())
