from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
_Report: TypeAlias = Callable[[float], None] | None  # is told the work that has been done

# The machine

class NumericalError(ArithmeticError): ...
class TooFewPaths(ValueError): ...

compiler: str
version: str

def watch() -> Callable[[], None] | None: ...
def set_watch(function: Callable[[], None] | None, /) -> None: ...
def active_isa() -> str: ...
def supported_isas() -> list[str]: ...
def has_openmp() -> bool: ...
def default_threads() -> int: ...
def require_memory(size: float, what: str, remedy: str, /) -> None: ...

# Users' functions

OPS: list[tuple[str, int]]

class Function:
    inputs: int
    outputs: int
    @staticmethod
    def from_graph(
        name: str, inputs: int, nodes: NDArray[np.int32], values: Floats, outputs: Sequence[int], /
    ) -> Function: ...
    @staticmethod
    def from_callback(name: str, reads: Sequence[bool], outputs: int, calling: object, /) -> Function: ...
    def with_calls(self, calls: Sequence[Function], /) -> Function: ...
    def reads(self, input: int, /) -> bool: ...
    def ranges(self) -> Floats: ...
    def __call__(self, points: Floats, /) -> Floats: ...

def interpolate(rows: Floats, columns: Floats, values: Floats, kind: str, /) -> Floats: ...

# Measures

class QuantileTable:
    pieces: Floats
    def __init__(self, pieces: Floats, /) -> None: ...
    @staticmethod
    def of_atoms(values: Floats, weights: Floats, /) -> QuantileTable: ...
    @staticmethod
    def of_function(quantile: Function, tolerance: float, /) -> QuantileTable: ...

class Measure:
    mean: float
    means: list[float]
    dimension: int
    length: float
    can_be_compensated: bool
    has_gaussian_limit: bool
    is_subordinator: bool
    @staticmethod
    def named(family: str, numbers: Sequence[float], series: int, /) -> Measure: ...
    @staticmethod
    def compound_poisson(intensity: float, law: QuantileTable, /) -> Measure: ...
    @staticmethod
    def independent(intensity: float, laws: Sequence[QuantileTable], /) -> Measure: ...
    @staticmethod
    def observed(intensity: float, samples: Floats, /) -> Measure: ...
    @staticmethod
    def subordinated(clock: Measure, mean: Floats, cov: Floats, /) -> Measure: ...
    @staticmethod
    def levy_density(density: Function, lo: float, hi: float, /) -> Measure: ...
    @staticmethod
    def shot_noise(H: Function, /) -> Measure: ...
    def moment(self, p: float, /) -> float: ...
    def kept(self, n: float, p: float, /) -> float: ...
    def discarded(self, n: float, p: float, /) -> float: ...
    def truncation_for(self, tol: float, p: float, /) -> float: ...
    def default_truncation(self, horizon: float, accuracy: float, gaussian: bool, /) -> float: ...
    def exponent(self, u: NDArray[np.complex128], /) -> NDArray[np.complex128]: ...
    def sample(
        self, horizon: float, truncation: float, paths: int, seed: int, /
    ) -> tuple[Floats, Floats, NDArray[np.int64]]: ...
    def plus(self, other: Measure, /) -> Measure: ...
    def times(self, factor: float, /) -> Measure: ...

class Truncated:
    rate: float
    compensator: float
    def __init__(self, measure: Measure, n: float, /) -> None: ...
    def draw(self, calls: int, kept_calls: int, with_levels: bool, seed: int, /) -> tuple[Floats, Floats]: ...
    def quadrature(self, kept: bool, rho: Function | None, /) -> tuple[Floats, Floats]: ...

def measures_to_cut(equation: ForwardEquation, /) -> list[Measure | None]: ...
def exp1_inverse(y: Floats, /) -> Floats: ...

# Problems and verbs

class ForwardEquation:
    common_numbers: bool
    bounded: bool
    reach: list[tuple[float, float]]
    constant: bool
    constant_rates: bool
    breaks: list[float]
    def __init__(
        self,
        x0: Sequence[float],
        horizon: float,
        drift: Function,
        diffusion: Function,
        jump: Function,
        levy: Sequence[Measure],
        brownians: int,
        diagonal_diffusion: bool,
        diagonal_jump: bool,
        lower: Sequence[float],
        upper: Sequence[float],
        domain: Function | None,
        monitor: Sequence[float],
        events: Sequence[tuple[Sequence[float], Function]],
        changes: Sequence[Function],
        intensity: Function | None,
        compensated: bool,
        starts: Sequence[Sequence[float]],
    ) -> None: ...

class ForwardSettings:
    steps: int
    paths: int
    truncations: list[float]
    seed: int
    def __init__(
        self,
        steps: int,
        paths: int,
        truncations: Sequence[float],
        small_jumps: int,
        grid: int,
        seed: int,
        order: int,
        sampling: int,
    ) -> None: ...

class Simulation:
    times: Floats
    steps: int
    strip: int
    truncations: list[float]
    warnings: list[str]
    def __init__(
        self,
        equation: ForwardEquation,
        settings: ForwardSettings,
        save_at: Floats | None,
        start: Floats | None = None,
    ) -> None: ...
    def require_room(self, paths: int, /) -> None: ...
    def write(
        self, first: int, last: int, threads: int, progress: _Report, exit_times: Floats | None = None, /
    ) -> Floats: ...
    def write_floor(self, threads: int, /) -> Floats: ...
    def trajectories(
        self, threads: int, progress: _Report, /
    ) -> tuple[NDArray[np.int64], Floats, Floats, Floats, Floats]: ...

class Moments:
    paths: int
    means: Floats
    covariances: Floats
    kurtosis: Floats
    spreads: Floats
    standard_errors: Floats
    replicates: float
    def __init__(self, parts: Sequence[Moments], /) -> None: ...

def scrambling_size(paths: int, /) -> int: ...

class Expectation:
    grain: int
    replicated: bool
    cost: float
    steps: int
    truncations: list[float]
    exact: bool
    warnings: list[str]
    def __init__(
        self,
        equation: ForwardEquation,
        function: Function,
        at: Sequence[float],
        settings: ForwardSettings,
        levels: Sequence[tuple[int, Sequence[float]]],
        nodes: Sequence[float],
        controls: Function | None,
        slopes: Sequence[float],
        times: Sequence[float] = (),
        tilt: Sequence[float] = (),
        origins: Sequence[float] = (),
        points: int = 0,
    ) -> None: ...
    def moments(
        self, first: int, last: int, unit: int, threads: int, progress: _Report, /
    ) -> list[Moments]: ...
    def tilt_toward(
        self, outputs: Sequence[int], usual: Sequence[float], floors: Sequence[float], threads: int, /
    ) -> list[float]: ...
    def states(self, paths: int, threads: int, progress: _Report, /) -> Floats: ...

class ControlSet:
    def __init__(
        self,
        lower: Sequence[float],
        upper: Sequence[float],
        choices: Sequence[Sequence[float]],
        least: bool,
        /,
    ) -> None: ...

class Problem:
    reference: list[float]
    linear: bool
    coupled: bool
    def scalar(self, scheme: int, kind: int, /) -> bool: ...
    def __init__(
        self,
        forward: ForwardEquation,
        terminal: Function,
        driver: Function | None,
        rho: Sequence[Function],
        obstacle: Function | None,
        exercise: Sequence[float],
        boundary: Function | None,
        integrand: Sequence[Function],
        ceiling: Function | None,
        reading: Sequence[Function | None],
        controls: ControlSet,
        /,
    ) -> None: ...

class StartEstimate:
    means: list[float]
    covariances: list[float]
    fitted: list[float]
    weight_variance: float
    kurtosis: list[float]
    spread: list[float]
    reward: float
    correction: list[float]
    z: list[float]
    gamma: list[float]

class Survey: ...
class StoredPaths: ...

class Model:
    def at(self, x0: Sequence[float], /) -> Model: ...
    basis: str
    steered: bool
    tilted: bool
    corrects_first_step: bool
    exercise: tuple[list[bool], list[bool]]
    survey: Survey
    order: int
    cost: float
    grid: Floats
    truncations: list[float]
    @staticmethod
    def read(problem: Problem, features: Function | None, record: Floats, /) -> Model: ...
    def write(self) -> Floats: ...
    def evaluate(
        self,
        quantity: int,
        correction: Floats | Sequence[float],
        projected: bool,
        refined: bool,
        t: Floats,
        x: Floats,
        threads: int,
        /,
    ) -> Floats: ...
    def function(self, quantity: int, correction: Floats, projected: bool, refined: bool, /) -> Function: ...
    def write_steps(self) -> Floats: ...
    def read_steps(self, record: Floats, /) -> None: ...
    def doubt(self, exact_end: bool, t: Floats, x: Floats, /) -> str | None: ...
    def diagnose(
        self, estimate: StartEstimate, paths: int, seed: int, threads: int, /
    ) -> tuple[list[str], list[float]]: ...
    def exercise_loss(self, paths: int, seed: int, threads: int, /) -> list[tuple[float, float]]: ...
    def control_loss(self, judge: Model, paths: int, seed: int, threads: int, /) -> float: ...
    def closed_loop(self) -> ForwardEquation: ...
    def act_at_start(self, values: Floats, /) -> Floats: ...
    def actions(
        self,
        k: int,
        before_events: bool,
        projected: bool,
        x: Floats,
        components: NDArray[np.int32],
        threads: int,
        /,
    ) -> NDArray[np.int32]: ...

class Fit:
    cost: float
    work: float
    steps: int
    paths: int
    def __init__(
        self,
        problem: Problem,
        forward: ForwardSettings,
        scheme: int,
        kind: int,
        degree: int,
        pieces: int,
        features: Function | None,
        memory: float,
        parts: int,
        nodes: Sequence[float],
        effort: float,
        richness: int,
        threads: int,
        terms_from: Model | None,
        /,
    ) -> None: ...
    def run(
        self,
        threads: int,
        progress: _Report,
        survey: Survey | None,
        paths: StoredPaths | None,
        settled: Model | None,
        /,
    ) -> tuple[Model, StoredPaths]: ...

class Valuation:
    group: int
    def __init__(self, models: Sequence[Model], seed: int, points: int, /) -> None: ...
    def moments(self, first: int, last: int, threads: int, progress: _Report, /) -> list[Moments]: ...
    def estimate(self, total: Moments, /) -> StartEstimate: ...

class Study:
    work: float
    def __init__(
        self,
        equation: ForwardEquation,
        settings: ForwardSettings,
        levels: Sequence[tuple[int, float]],
        nodes: Sequence[float],
        p: float,
        /,
    ) -> None: ...
    def run(
        self, models: Sequence[Model], exact: Function | None, threads: int, progress: _Report, /
    ) -> Floats: ...

def answer(value: float, variance: float, reward: float, /) -> tuple[float, float]: ...

class DualityGap:
    work: float
    def __init__(self, model: Model, seed: int, /) -> None: ...
    def samples(self, paths: int, threads: int, progress: _Report, /) -> Floats: ...

def start_values(
    models: Sequence[Model], states: Floats, to_horizon: bool, seed: int, threads: int, progress: _Report, /
) -> Floats: ...
def start_gammas(
    model: Model, batches: int, paths: int, seed: int, threads: int, progress: _Report, /
) -> Floats: ...
def breaks(problem: Problem, /) -> list[float]: ...
def quadrature_error(equation: ForwardEquation, settings: ForwardSettings, /) -> float: ...
def instability(equation: ForwardEquation, settings: ForwardSettings, /) -> str | None: ...

# Derivatives

class Batches:
    def __init__(self, first: int, last: int, size: int, /) -> None: ...

def path_values(
    models: Sequence[Model], seed: int, points: int, batches: Batches, threads: int, progress: _Report, /
) -> Floats: ...
def output_sums(run: Expectation, batches: Batches, threads: int, progress: _Report, /) -> Floats: ...

class Lifted:
    def __init__(
        self,
        function: Function,
        first: int,
        constants: Floats,
        tables: Sequence[Floats],
        widths: Sequence[float],
        controlled: bool,
        /,
    ) -> None: ...

class LiftedProblem:
    def __init__(
        self,
        functions: Sequence[Lifted | None],
        events: Sequence[Lifted],
        changes: Sequence[Lifted],
        measures: Sequence[tuple[int, Floats, int, float] | None],
        logarithmic: Sequence[bool],
        roots: Sequence[bool],
        slots: int,
        /,
    ) -> None: ...

class AdjointSweep:
    def __init__(
        self,
        paths: Expectation,
        problem: LiftedProblem,
        levels: Sequence[
            tuple[NDArray[np.int64], NDArray[np.int64], Floats, Floats, float, bool, Model | None]
        ],
        controls: Function | None,
        times: Sequence[float],
        /,
    ) -> None: ...
    def sums(
        self, seed: int, points: int, batches: Batches, threads: int, progress: _Report, /
    ) -> Floats: ...

def gauss_rule(sizes: Floats, masses: Floats, nodes: int, /) -> tuple[Floats, Floats]: ...
def proportional(equation: ForwardEquation, /) -> list[bool]: ...
def cell_rule(series: Truncated, kept: bool, edges: Floats, /) -> tuple[Floats, Floats]: ...
