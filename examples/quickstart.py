"""Solve a nonlinear forward-backward SDE with infinitely many jumps, and compare with a Fourier solution."""

import numpy as np

import levyfbsde as lf

REFERENCE = 0.509687

forward = lf.SDE(
    x0=0.3,
    T=1.0,
    drift=lambda t, x: -0.5 * np.sin(x),
    diffusion=lambda t, x: 0.3 + 0.1 * np.cos(x),
    jump=lambda t, x: 0.8 + 0.2 * np.sin(x),
    levy=lf.Gamma(shape=4, rate=4),
)
wave = lf.FBSDE(
    forward,
    terminal=lambda x: np.sin(2 * x),
    driver=lambda t, x, y, z, gamma: -0.1 * y + 0.3 * abs(z) + 0.5 * np.maximum(gamma, 0) + 0.2 * np.cos(x),
    rho=lambda e: 1 - np.exp(-abs(e)),
)

fixed = lf.solve(wave, steps=50, paths=200_000, rng=1)
close = lf.solve(wave, tol=1e-3, rng=1)
print(f"reference  y0 = {REFERENCE:.6f}")
print(f"50 steps   y0 = {fixed.y0:.6f}, standard error {fixed.standard_error:.1e}, plus the steps' bias")
print(f"tol=1e-3   y0 = {close.y0:.6f}, whole error within {close.error.total:.1e}")
print(f"           z0 = {close.z0:.4f}, gamma0 = {close.gamma0:.4f}")
