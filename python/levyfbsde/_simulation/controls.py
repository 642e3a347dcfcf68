"""Control variates for any equation: waves along a few directions of its driving noise, whose means the
measures' exponents give."""

from typing import Any, NamedTuple

import numpy as np

from .._problems.spec import ForwardSpec
from .._support import deadline
from .._support.arguments import Floats
from .._tracing.coefficients import Traced
from .._tracing.graphs import Recorder
from .._tracing.signatures import ANY, Argument, Array, Signature
from .means import Observation, Reduction

_WAVES = 4  # harmonics, which follow the kink of a call to about a twentieth of its deviation
_FREQUENCY = 0.6  # of the first, for each standard deviation: a period then spans all but the far tails
_MOST_INPUTS = 256  # with more, a direction from a few thousand paths is mostly noise
_MOST_TIMES = 16  # between which a direction's weights are constant
_MOST_DIRECTIONS = 12
_MOST_COMPARED = 48  # outputs, from which the directions are chosen
_FEWEST_CARRYING = 12  # paths, that must carry an output's variance: a fit to fewer follows only those
_RIDGE = 1e-8  # keeps collinear regressors solvable
_LEAST_LINEAR = 1e-3  # of the deviation: a linear fit that explains less gives no direction
_WORTHWHILE = 2 / 3  # of the variance, that a direction may leave


def control_times(observation: Observation) -> list[float]:
    """Those at which controls would read the noise. None if a domain stops it, or it has no variance."""
    sde, times = observation.spec, np.unique(observation.times[observation.times > 0])
    count = min(_MOST_INPUTS // max(sde.shape.brownians + len(sde.measures), 1), _MOST_TIMES, times.size)
    if sde.domain is not None or observation.heavy_tails or not count:
        return []
    return [float(part[-1]) for part in np.array_split(times, count)]


def _centred(rows: Floats) -> Floats:
    centred: Floats = rows - rows.mean(axis=-1, keepdims=True)
    return centred


def _products(first: Floats, second: Floats) -> Floats:
    """No BLAS, whose threads would change the bits."""
    products: Floats = np.einsum("ip,jp->ij", first, second)
    return products


class Regression:
    """On rows that are centred."""

    def __init__(self, design: Floats, ridge: float = _RIDGE) -> None:
        self.design, gram = design, _products(design, design)
        self._scales = (np.sqrt(np.diagonal(gram)) + np.finfo(float).tiny ** 0.25)[:, None]
        self._gram = gram / self._scales / self._scales.T + ridge * np.eye(len(gram))

    def fit(self, responses: Floats) -> tuple[Floats, Floats]:
        """The slopes by response and regressor, and the variance that they explain of each."""
        right = _products(self.design, responses) / self._scales
        found = np.linalg.solve(self._gram, right)
        return (found / self._scales).T, np.sum(found * right, axis=0) / self.design.shape[1]

    def residuals(self, responses: Floats) -> Floats:
        left: Floats = responses - np.einsum("qi,ip->qp", self.fit(responses)[0], self.design)
        return left


def _waves(phase: Any) -> list[Any]:
    cos, sin = [1, np.cos(phase)], [0, np.sin(phase)]
    for rows in (cos, sin):
        for _ in range(_WAVES - 1):
            rows.append(2 * cos[1] * rows[-1] - rows[-2])
    return [phase, *cos[1:], *sin[1:]]


class _Ridge(NamedTuple):
    weights: Floats  # of the increments
    regression: Regression  # on its waves


def _ridge(linear: Regression, values: Floats) -> _Ridge | None:
    """The direction of the linear fit, after a step of Gauss and Newton for the fit by its waves."""
    increments, harmonics = linear.design, np.arange(1, _WAVES + 1)

    def along(weights: Floats) -> _Ridge:
        phase = np.einsum("i,ip", weights, increments)
        scale = _FREQUENCY / phase.std()
        return _Ridge(scale * weights, Regression(_centred(np.array(_waves(scale * phase)))))

    (weights,), (explained,) = linear.fit(values[None])
    if not explained > _LEAST_LINEAR**2 * values.var():
        return None
    weights, waves = along(weights)
    (slopes,), _ = waves.fit(values[None])
    of_phase, of_cos, of_sin = np.split(slopes, [1, 1 + _WAVES])
    angles = np.outer(harmonics, waves.design[0])
    slope = of_phase + np.einsum("k,kp", harmonics * of_sin, np.cos(angles))
    slope -= np.einsum("k,kp", harmonics * of_cos, np.sin(angles))
    return along(weights + Regression(_centred(slope * increments)).fit(waves.residuals(values[None]))[0][0])


def _means(sde: ForwardSpec, lengths: Floats, weights: Floats) -> Floats:
    """Of the waves. `weights` are by source and interval."""
    u, brownians = np.arange(1.0, _WAVES + 1), sde.shape.brownians
    logs = -(u**2) / 2 * np.sum(weights[:brownians] ** 2 * lengths) + 0j
    for measure, loading in zip(sde.measures, weights[brownians:], strict=True):
        if loading.any():
            logs += np.sum(measure.exponent(np.outer(u, loading)) * lengths, axis=1)
    means: Floats = np.r_[0, np.exp(logs).real, np.exp(logs).imag]
    return means


def find_controls(observation: Observation, times: list[float], sums: Floats, values: Floats) -> Reduction:
    """From a pilot, which no later run may reuse: the noise's `sums` at the `times`, and the function's
    centred `values` in units of their tolerances. The slopes are in those units too."""
    variances = np.einsum("qp,qp->q", values, values) / values.shape[1]
    squares = values**2 / np.where(variances > 0, variances, 1)[:, None]
    common = (variances > 0) & (_FEWEST_CARRYING * np.mean(squares**2, axis=1) < values.shape[1])
    if not common.any():
        return Reduction()
    increments = np.diff(sums.reshape(-1, len(times), sums.shape[1]), axis=1, prepend=0).reshape(sums.shape)
    linear, hardest = (
        Regression(_centred(increments)),
        np.flatnonzero(common)[np.argsort(-variances[common])],
    )
    own, ridges = values[hardest[:: -(-hardest.size // _MOST_COMPARED)]], list[_Ridge]()
    variance = np.mean(own**2, axis=1)
    while len(ridges) < _MOST_DIRECTIONS:
        deadline.check()
        if (ridge := _ridge(linear, own[worst := variance.argmax()])) is None:
            break
        after = np.mean(own**2, axis=1) - ridge.regression.fit(own)[1]
        if not after[worst] < _WORTHWHILE * variance[worst]:
            break
        variance, ridges = np.minimum(variance, after), [*ridges, ridge]
    if not ridges:
        return Reduction()
    slopes, explained = Regression(np.vstack([one.regression.design for one in ridges])).fit(values)
    slopes *= (common & (variances - explained < _WORTHWHILE * variances))[:, None]

    def controls(x: Any) -> Any:
        rows = []
        for ridge in ridges:
            weights = ridge.weights.reshape(-1, len(times))
            of_sums = -np.diff(weights, axis=1, append=0).reshape(-1, 1)
            means = _means(observation.spec, np.diff(times, prepend=0), weights)
            rows += [
                wave - mean for wave, mean in zip(_waves(np.sum(of_sums * x, axis=0)), means, strict=True)
            ]
        return np.stack(rows)

    signature = Signature("controls", (Argument("x", len(sums)),), Array(((ANY,),), (), "a list"))
    recorder = Recorder(len(sums), signature.paths(2, slopes.shape[1:]))
    graph = recorder.finish(signature.record(controls, recorder)[..., 0].ravel())
    return Reduction(Traced(signature, slopes.shape[1:], graph), slopes.ravel().tolist(), times)
