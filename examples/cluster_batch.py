"""Bid and ask prices of calls for a dealer who doubts the model, solved as a batch on a Dask cluster."""

from functools import partial

import numpy as np
from distributed import Client

import figures
import levyfbsde as lf

levy = lf.VarianceGamma(sigma=0.12, nu=0.2, theta=-0.14)
drift = -(0.1**2) / 2 - levy.exponent(-1j).real
log_price = lf.SDE(x0=np.log(100), T=0.5, drift=drift, diffusion=0.1, levy=levy)


def call(strike: float, doubt: float) -> lf.FBSDE:
    return lf.FBSDE(
        log_price,
        terminal=lambda x: max(np.exp(x) - strike, 0),
        driver=lambda t, x, y, z, gamma: doubt * np.hypot(z, gamma),
        rho=lambda e: np.minimum(abs(e), 1),
    )


if __name__ == "__main__":
    strikes = np.arange(85, 120, 5)
    problems = [call(strike, doubt) for doubt in (-0.4, 0, 0.4) for strike in strikes]
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        solutions = client.gather(client.map(partial(lf.solve, tol=0.05, rng=1), problems, pure=False))
    bid, fair, ask = np.reshape([solution.y0 for solution in solutions], (3, -1))
    print(np.column_stack([strikes, bid, fair, ask]).round(2))

    figure = figures.blank()
    ax = figure.axes[0]
    ax.fill_between(strikes, bid, ask, alpha=0.3, label="from bid to ask")
    ax.plot(strikes, fair, "o-", label="no doubt")
    ax.set(xlabel="strike", ylabel="price", title=f"{len(problems)} solves on a cluster")
    ax.legend()
    figures.save(figure, "cluster-batch")
