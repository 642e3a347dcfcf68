"""Steer a stock of goods to its target against noise and sudden orders, with and without a speed limit."""

from typing import Any

import numpy as np

import figures
import levyfbsde as lf

SIGMA = 0.5
orders = lf.Kou(intensity=2, p_up=0.3, rate_up=5, rate_down=4)
stock = lf.SDE(x0=0.5, T=1, diffusion=SIGMA, levy=orders)


def best_rate(z: Any, limit: float) -> Any:
    return np.clip(-z / SIGMA, -limit, limit)


def control(limit: float) -> lf.Solution:
    def hamiltonian(t: Any, x: Any, y: Any, z: Any, gamma: Any) -> Any:
        u = best_rate(z, limit)
        return (x**2 + u**2) / 2 + u * z / SIGMA

    return lf.solve(lf.FBSDE(stock, terminal=0, driver=hamiltonian), tol=1e-3, rng=1)


free, limited = control(np.inf), control(0.3)
exact = (np.tanh(1) * 0.5**2 + (SIGMA**2 + orders.moment(2)) * np.log(np.cosh(1))) / 2
print(f"no limit  {free.y0:.4f} ± {free.error.total:.4f}, exactly {exact:.4f}")
print(f"limit 0.3 {limited.y0:.4f} ± {limited.error.total:.4f}")

t, x = 0.4, np.linspace(-0.4, 1.3, 200)
figure = figures.blank()
ax = figure.axes[0]
ax.plot(x, best_rate(free.z(t, x), np.inf), label="no limit")
ax.plot(x, best_rate(limited.z(t, x), 0.3), label="limit 0.3")
ax.plot(x[::14], -np.tanh(1 - t) * x[::14], "k.", label="Riccati equation")
ax.set(xlabel="stock above target", ylabel="best rate of production", title=f"The optimal control at t = {t}")
ax.legend()
figures.save(figure, "inventory-control")
