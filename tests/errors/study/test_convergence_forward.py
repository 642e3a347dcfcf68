"""The errors of X: their sizes against closed forms and a NumPy scheme, and their rates."""

import math

import numpy as np
import pytest

import levyfbsde as lf
import problems

GAMMA = lf.Gamma(shape=4, rate=4, series="bondesson")


def assert_near(study, expected, bias=0.0):
    difference = abs(study.errors["x"] - expected)
    assert np.all(difference <= 4 * study.standard_errors["x"] + bias * np.asarray(expected)), (
        study,
        expected,
    )
    assert np.all(study.standard_errors["x"] < 0.05 * study.errors["x"])


def tempered(series):
    return lf.TemperedStable(alpha=0.6, delta=1, rate=2, series=series)


MEASURES = {
    **{
        f"gamma-{series}": lf.Gamma(shape=4, rate=4, series=series)
        for series in ("inverse", "rejection", "thinning", "bondesson")
    },
    **{f"tempered-{series}": tempered(series) for series in ("inverse", "rosinski", "rejection", "thinning")},
    "variance-gamma": lf.VarianceGamma(sigma=0.3, nu=0.2, theta=-0.2),
    "cgmy": lf.CGMY(C=1, G=4, M=6, Y=1.2),
    "nig": lf.NIG(alpha=5, beta=-2, delta=1),
    "sum": GAMMA + 0.5 * -tempered("rosinski") + lf.Merton(intensity=1, mean=0.1, std=0.2),
}


@pytest.mark.parametrize("levy", MEASURES.values(), ids=MEASURES)
def test_the_truncation_error_of_a_levy_process_is_its_discarded_variance(levy):
    """With one step the largest error is the last, and that is a compensated sum of the thinned jumps."""
    cuts, T = [4, 8, 16], 1.5
    study = lf.convergence(
        lf.SDE(x0=0, T=T, jump=2, levy=levy), 1, cuts, 40_000, reference_truncation=64, rng=1
    )
    assert_near(study, [2 * math.sqrt(T * (levy.discarded(n) - levy.discarded(64))) for n in cuts])


@pytest.mark.parametrize("series", ["inverse", "rejection", "thinning", "bondesson"])
def test_the_truncation_error_of_wave_follows_the_discarded_deviation(series):
    forward = problems.wave(series).forward
    study = lf.convergence(forward, 64, [4, 8, 12, 16], 2000, rng=2)
    ratios = study.errors["x"] / np.sqrt([forward.levy.discarded(n) for n in study.truncation])
    # h lies in [0.6, 1], the drift pulls back, and Doob's inequality allows a factor of 2.
    assert np.all((ratios > 0.6) & (ratios < 2))
    assert ratios.max() < 1.25 * ratios.min()
    assert study.errors["x"][0] > 2 * study.errors["x"][-1]


def test_one_regular_step_of_a_stochastic_exponential():
    """The step is the first term of X's chaos expansion, less the part of the discarded jumps."""
    a, h, cuts = 0.3, 0.5, [3, 40]
    sde = lf.SDE(x0=2, T=1, diffusion=lambda t, x: a * x, jump=lambda t, x: h * x, levy=GAMMA)
    study = lf.convergence(
        sde, 1, cuts, 50_000, grid="regular", reference_steps=128, reference_truncation=40, rng=3
    )
    squares = [math.expm1(a**2 + h**2 * GAMMA.moment(2)) - a**2 - h**2 * GAMMA.kept(n, 2) for n in cuts]
    assert_near(study, 2 * np.sqrt(squares), bias=0.01)  # the reference's steps


def numpy_errors(sde, levels, reference, adapted, paths, rng):
    """Each level's largest error on each path, with Bondesson's series for Gamma(4, 4) on [0, 1]."""
    fine, highest = reference
    terms = rng.poisson(highest, paths)
    real = np.arange(terms.max())[:, None] < terms
    r = np.where(real, rng.uniform(0, highest, real.shape), np.inf)
    grid = np.broadcast_to(np.arange(1, fine + 1)[:, None], (fine, paths))
    events = [
        (grid / fine, np.where(real, rng.uniform(size=real.shape), 1)),
        (np.zeros(grid.shape), np.exp(-r / 4) * rng.exponential(1 / 4, real.shape)),
        (np.full(grid.shape, np.inf), r),
        (grid, np.zeros(real.shape, int)),
    ]
    order = np.argsort(np.concatenate(events[0]), axis=0, kind="stable")
    times, sizes, r, index = (np.take_along_axis(np.concatenate(pair), order, axis=0) for pair in events)
    brownian = np.cumsum(np.sqrt(np.diff(times, axis=0, prepend=0)) * rng.normal(size=times.shape), axis=0)

    def euler(steps, n, adapted):
        driver = np.cumsum(sizes * (r <= n), axis=0) + np.expm1(-n / 4) * times
        regular = (index > 0) & (index % (fine // steps) == 0)
        x, last, states = np.full(paths, sde.x0), np.zeros((3, paths)), []
        for *now, node in zip(times, brownian, driver, regular | (adapted & (r <= n)), strict=True):
            slopes = [f(last[0], x) for f in (sde.drift, sde.diffusion, sde.jump)]
            x, last = x + node * np.sum(slopes * (now - last), axis=0), np.where(node, now, last)
            states.append(x)
        return np.array(states), regular

    truth, _ = euler(fine, highest, True)
    return [np.max(abs(x - truth) * regular, axis=0) for x, regular in (euler(*lv, adapted) for lv in levels)]


@pytest.mark.parametrize("grid", ["jump-adapted", "regular"])
def test_coupled_levels_agree_with_a_numpy_scheme(grid):
    sde = lf.SDE(
        x0=0.3,
        T=1,
        drift=lambda t, x: np.cos(4 * t) - np.sin(x),
        diffusion=lambda t, x: 0.5 + 0.3 * np.cos(2 * x),
        jump=lambda t, x: 0.6 + 0.3 * np.sin(2 * x + t),
        levy=GAMMA,
    )
    levels, paths = [(2, 16), (4, 3), (8, 10), (16, 6), (8, 16)], 10_000
    samples = numpy_errors(sde, levels, (16, 16), grid != "regular", paths, np.random.default_rng(4))
    steps, cuts = zip(*levels, strict=True)
    for p in (2, 3):
        options = {"p": p, "grid": grid, "reference_steps": 16, "reference_truncation": 16, "rng": 5}
        study = lf.convergence(sde, steps, cuts, 4 * paths, **options)
        powers = np.array(samples) ** p
        norms = powers.mean(axis=1) ** (1 / p)
        spreads = norms * powers.std(axis=1) / powers.mean(axis=1) / p / math.sqrt(paths)
        assert np.all(abs(study.errors["x"] - norms) < 4 * np.hypot(spreads, study.standard_errors["x"]))


def test_standard_errors_are_the_spread_over_seeds():
    forward = problems.wave().forward
    studies = [lf.convergence(forward, [2, 4], 8, 1000, p=3, rng=seed) for seed in range(100)]
    spread = np.std([study.errors["x"] for study in studies], axis=0, ddof=1)
    claimed = np.sqrt(np.mean([study.standard_errors["x"] ** 2 for study in studies], axis=0))
    np.testing.assert_allclose(spread, claimed, rtol=4 / math.sqrt(200))


def test_a_level_that_equals_the_reference_has_no_error():
    study = lf.convergence(
        problems.wave().forward, [4, 16], [6, 12], 700, reference_steps=16, reference_truncation=12, rng=6
    )
    assert study.errors["x"][0] > 0
    assert study.errors["x"][1] == study.standard_errors["x"][1] == 0
    assert study.limits[1] == ("reference",)


# The slopes are from an independent program, on as many paths. Each allowance is four times the deviation of
# the difference of two runs; for p > 2 a few paths decide the regular grid's errors.
@pytest.mark.parametrize(
    ("p", "adapted", "regular"),
    [(2, (-0.63, 0.02), (-0.59, 0.07)), (4, (-0.56, 0.06), (-0.40, 0.35)), (8, (-0.49, 0.3), (-0.33, 0.5))],
)
def test_strong_rates_on_both_grids(p, adapted, regular):
    finest = []
    for grid, (rate, allowance) in (("jump-adapted", adapted), ("regular", regular)):
        study = lf.convergence(
            problems.wave().forward, [16, 32, 64, 128, 256], 24, 20_000, p=p, grid=grid, rng=7
        )
        assert (study.reference_steps, study.reference_truncation) == (2048, 24)
        assert study.rate("x") == pytest.approx(rate, abs=allowance)
        finest.append(study.errors["x"][-1])
    assert finest[1] / finest[0] > {2: 1.05, 4: 1.3, 8: 2}[p]


def test_gaussian_small_jumps_share_their_brownian_motion():
    """One step misses the chaos of order two and more, now with all of the measure's variance."""
    levy, h = lf.CGMY(C=0.1, G=8, M=8, Y=1.5), 0.8
    sde = lf.SDE(x0=1, T=1, jump=lambda t, x: h * x, levy=levy)
    options = {"small_jumps": "gaussian", "grid": "regular", "reference_steps": 128, "rng": 8}
    variance = h**2 * levy.moment(2)
    assert_near(
        lf.convergence(sde, [1], 2, 30_000, **options), math.sqrt(math.expm1(variance) - variance), 0.01
    )


def test_vectors_have_the_euclidean_norm():
    levy = [GAMMA, tempered("rosinski"), lf.Merton(intensity=2, mean=0.1, std=0.2)]
    loadings = np.array([[1.0, 0.5, 1.0], [-0.3, 2.0, 0.0]])
    sde = lf.SDE(x0=[0, 1], T=1, diffusion=0.2, jump=loadings, levy=levy)
    study = lf.convergence(sde, 1, [3, 9], 40_000, reference_truncation=40, rng=9)
    lost = np.array([[m.discarded(n) - m.discarded(40) for m in levy] for n in (3, 9)])
    assert_near(study, np.sqrt(lost @ np.sum(loadings**2, axis=0)))


def test_an_ode_has_order_one_for_any_p():
    steps = np.array([4, 8, 16])
    study = lf.convergence(lf.SDE(x0=1, T=1, drift=lambda t, x: x), steps, None, 10, p=5000)
    np.testing.assert_allclose(study.errors["x"], (1 + 1 / 128) ** 128 - (1 + 1 / steps) ** steps, rtol=1e-12)
    assert study.truncation is None


def test_an_exact_scheme_is_marked_as_rounding():
    sde = lf.SDE(
        x0=5, T=1, drift=0.1, diffusion=0.3, levy=lf.Kou(intensity=3, p_up=0.2, rate_up=25, rate_down=10)
    )
    study = lf.convergence(sde, [8, 64], [1, 2], 100, rng=10)
    assert study.errors["x"].tolist() == [0, 0]
    assert study.limits == (("rounding",), ("rounding",))
    assert math.isnan(study.rate())


@pytest.mark.parametrize("scale", [2.0**-700, 2.0**700])
@pytest.mark.parametrize("p", [2, 80])
def test_errors_scale_without_overflow(scale, p):
    def study(size):
        sde = lf.SDE(
            x0=[size, size], T=1, diffusion=lambda t, x: 0.3 * x, jump=lambda t, x: 0.5 * x, levy=GAMMA
        )
        return lf.convergence(sde, [2, 4], [4, 8], 1100, p=p, rng=11)

    scaled, plain = study(scale), study(1)
    np.testing.assert_allclose(scaled.errors["x"] / scale, plain.errors["x"], rtol=1e-10)
    np.testing.assert_allclose(scaled.standard_errors["x"] / scale, plain.standard_errors["x"], rtol=1e-10)
