"""Fourier prices, and fits to the daily returns of the S&P 500."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from arch.data import sp500
from examples import problems
from scipy import stats
from threadpoolctl import threadpool_limits

import levyfbsde as lf

from ..rows import Row, duration
from ..workload import Workload

_STRIKES, _MATURITIES = np.linspace(70, 130, 40)[:, None], (1 / 12, 0.25, 0.5, 1, 2)
_MODELS: dict[str, tuple[Callable[..., lf.Measure], dict[str, float]]] = {  # each with a first guess
    "NIG": (lf.NIG, {"alpha": 15, "beta": 0, "delta": 0.5}),
    "variance gamma": (lf.VarianceGamma, {"sigma": 0.2, "nu": 0.2, "theta": 0}),
    "CGMY": (lf.CGMY, {"C": 1, "G": 5, "M": 5, "Y": 0.5}),
    "Merton": (lf.Merton, {"volatility": 0.2, "intensity": 1, "mean": -0.1, "std": 0.1}),
    "Kou": (lf.Kou, {"volatility": 0.2, "intensity": 3, "p_up": 0.3, "rate_up": 25, "rate_down": 10}),
}


def _timed(job: Callable[[], Any]) -> tuple[float, Any]:
    with threadpool_limits(1):
        start = time.process_time()
        result = job()
        return time.process_time() - start, result


def _surface(sde: lf.SDE) -> list[Any]:
    return [sde.distribution(t).expect(lambda x: np.maximum(np.exp(x) - _STRIKES, 0)) for t in _MATURITIES]


def _model(family: Callable[..., lf.Measure], drift: float, volatility: float = 0, **own: float) -> lf.SDE:
    return lf.SDE(0, 1, drift, volatility, levy=family(**own))


def measure(work: Workload) -> Iterator[Row]:
    for name in ("nig", "variance-gamma", "cgmy-0.5", "merton", "kou"):
        job = partial(_surface, problems.EUROPEAN[name][0]().forward)
        seconds = min(_timed(job)[0] for _ in range(work.rounds(9)))
        yield Row(
            f"200 calls on five maturities under `{name}`",
            duration(seconds),
            "",
            seconds,
            "{} s",
            at_most=0.05,
        )
    returns = np.log(sp500.load()["Adj Close"]).diff().dropna()[: 500 if work.quick else None]
    theirs, found = _timed(lambda: stats.norminvgauss.fit(returns))
    reached = stats.norminvgauss(*found).logpdf(returns).sum()
    for name, (family, guess) in _MODELS.items():
        job = partial(lf.maximum_likelihood, partial(_model, family), {"drift": 0} | guess, returns, 1 / 252)
        seconds, fit = _timed(job)
        what = f"A fit of {name}, to the log-likelihood {fit.log_likelihood:.2f}"
        rival = f"SciPy: {reached:.2f} in {duration(theirs)}" if name == "NIG" else ""
        yield Row(what, duration(seconds), rival, seconds, "{} s", at_most=4 if rival else None)
