"""Time the package on the building machine, in units of one dense product."""

import cProfile
import pstats
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import pandas as pd

import metricamp as ma
from metricamp._common import checks
from metricamp._common.checks import Array
from metricamp._matrices import bits
from metricamp._matrices.forms import Packed
from metricamp.metrics import Metric
from metricamp.paper._publish.memory import available_memory
from metricamp.paper._runs.threads import one_thread
from metricamp.paper.examples._yardsticks import LONG, importing, peak, reading, sampling, timed
from metricamp.paper.examples._yardsticks import Result as Result
from metricamp.paper.systems import (
    PAPER_N,
    GaussianSystem,
    PoissonSystem,
    check_list,
    gaussian_system,
)

_BYTES_AN_ENTRY = 16  # float64, float32, the copy in 16 bits, and some to spare


def systems(n: int, ratio: float) -> tuple[GaussianSystem, PoissonSystem]:
    """Return the paper's two systems at this size."""
    gaussian = gaussian_system(n, ratio, 0.03, 3e-4, "zero_one")
    return gaussian, PoissonSystem(n, gaussian.m, 0.03, "zero_one", 100.0)


def check(parameters: dict[str, Any]) -> float:
    """Check the notebook's parameters, and return the bytes that it needs."""
    system = systems(parameters["benchmark_n"], parameters["benchmark_ratio"])[0]
    checks.count("benchmark_n", system.n, least=200)
    checks.positive("growth", parameters.get("growth", 1))
    largest = check_list("lengths", parameters["lengths"], partial(checks.count, least=200))[-1]
    return max(3 * 8.0 * system.m * system.n, parameters["benchmark_ratio"] * largest**2 / 4)


def has_avx512() -> bool:
    return bits.supports("avx512f")


def pinball(estimate: Array, truth: Array) -> Array:
    return np.maximum(0.9 * (truth - estimate), 0.1 * (estimate - truth))


def band(estimate: Array, truth: Array) -> Array:
    return np.where(np.abs(estimate - truth) > 0.1, 1.0, 0.0)


def relative_band(estimate: Array, truth: Array) -> Array:
    return np.where(np.abs(estimate - truth) > 0.01 + 0.1 * np.abs(truth), 1.0, 0.0)


def _square_root(estimate: Array, truth: Array) -> Array:
    return np.abs(estimate - truth) ** 0.5


class _Job(NamedTuple):
    name: str
    target: float  # in dense products; only the released notebooks show it
    run: Callable[[], object]


def _solves(n: int, ratio: float, seed: int) -> tuple[Callable[[], object], list[_Job]]:
    """The dense product that is the unit, and the jobs whose cost grows with the matrix."""
    rng, system = np.random.default_rng(seed), systems(n, ratio)[0]
    (packed, x, y), model = system.draw(rng), (system.prior, system.channel)
    single = rng.standard_normal(packed.shape, dtype=np.float32)
    single /= np.sqrt(n, dtype=np.float32)
    double = single.astype(np.float64)
    dense_y = system.channel.sample(double @ x, rng)
    return partial(np.dot, double, x), [
        _Job("gamp, dense float64", 16, partial(ma.gamp, double, dense_y, *model)),
        _Job("gamp, dense float32", 10, partial(ma.gamp, single, dense_y, *model)),
        # A matrix remembers its norms and its mean, so each run gets one that has not seen them.
        _Job("gamp, packed", 3, lambda: ma.gamp(_unseen(packed), y, *model)),
        _Job("recover, dense", 40, partial(ma.recover, double, dense_y)),
        _Job("recover, packed", 10, lambda: ma.recover(_unseen(packed), y)),
    ]


def _unseen(phi: Packed) -> Packed:
    return Packed(phi._by_row, phi.shape[1], phi._low, phi._high, phi._by_column)


def _other_jobs(n: int, ratio: float, seed: int) -> list[_Job]:
    rng, (gaussian, poisson) = np.random.default_rng(seed), systems(n, ratio)
    (phi, x, y), counted = gaussian.draw(rng), poisson.draw(rng)

    def solve_counts() -> ma.Fit:
        return ma.gamp(_unseen(counted.phi), counted.y, poisson.prior, poisson.channel)

    def estimate(metric: Metric, of: ma.Posterior) -> Callable[[], Array]:
        return lambda: ma.Posterior(of.prior, of.q, of.mu).estimate(metric)

    def cosamp(centre: bool) -> Array:
        return ma.cosamp(_unseen(phi), y, int(np.count_nonzero(x)), centre=centre)

    found, model = solve_counts().posterior, (gaussian.prior, gaussian.channel)
    mu = gaussian.predicted_mu() * np.geomspace(0.25, 4, n)
    unlike = ma.Posterior(gaussian.prior, x + rng.normal(0, np.sqrt(mu)), mu)
    return [
        _Job("gamp, Weibull and Poisson", 10, solve_counts),
        _Job("gamp, the 0/1 matrix as float64", 20, partial(ma.gamp, phi.toarray(), y, *model)),
        _Job(
            "estimate, PowerError(0.5), a μ for each entry",
            15,
            estimate(ma.PowerError(0.5), unlike),
        ),
        _Job("estimate, the same as a plain function", 30, estimate(_square_root, unlike)),
        _Job("estimate, pinball loss", 5, estimate(pinball, found)),
        _Job("estimate, tolerance band", 5, estimate(band, found)),
        _Job("estimate, relative band", 5, estimate(relative_band, found)),
        _Job("cosamp", 20, partial(cosamp, False)),
        _Job("cosamp, centred", 20, partial(cosamp, True)),
    ]


def jobs(n: int, ratio: float, seed: int, repeats: int) -> pd.DataFrame:
    """Time each job, warm and on one thread, against a float64 ``phi @ x`` of the same size.

    Also gives the gain from a second thread, if there is one, and a profile of each job.
    """
    product, solves = _solves(n, ratio, seed)
    threads, rows = min(numba.get_num_threads(), 2), []
    for name, target, job in solves + _other_jobs(n, ratio, seed):
        with one_thread():
            job()
            unit, seconds = timed(product, 3 * repeats)[0], timed(job, repeats)[0]
            profile = _profile(job, unit)
            numba.set_num_threads(threads)
            shared = threads > 1 and not name.startswith("estimate")  # only products are shared
            gain = seconds / timed(job, repeats)[0] if shared else np.nan
        rows.append((name, target, seconds / unit, seconds, unit, gain, profile))
    columns = ["job", "target", "units", "seconds", "unit_seconds", "second_thread", "profile"]
    return pd.DataFrame(rows, columns=columns)


def _profile(job: Callable[[], object], unit: float) -> str:
    """The four modules in which a job spends most, each with the kernels that it calls."""
    profile, spent = cProfile.Profile(builtins=False), Counter[str]()
    profile.runcall(job)
    calls: Any = pstats.Stats(profile).stats  # type: ignore[attr-defined]
    for (file, _, _), (*_, callers) in calls.items():
        for (caller, _, _), (_, _, seconds, _) in callers.items():
            ours = (Path(each).stem for each in (file, caller) if _is_ours(each))
            spent[next(ours, "libraries")] += seconds
    return ", ".join(f"{name} {seconds / unit:.1f}" for name, seconds in spent.most_common(4))


def _is_ours(file: str) -> bool:
    return Path(ma.__file__).parent in Path(file).parents and Path(file).stem != "jit"


def grown(n: int, ratio: float, seed: int, growth: float) -> pd.Series:
    """Time each solve once on a matrix with `growth` times the entries, in that matrix's units.

    The result is empty if the memory for that is not free.
    """
    length, units = round(n * growth**0.5), {}
    if _BYTES_AN_ENTRY * ratio * length**2 < available_memory():
        product, solves = _solves(length, ratio, seed)
        with one_thread():
            units = {job.name: timed(job.run, 1)[0] / timed(product, 3)[0] for job in solves}
    return pd.Series(units, dtype=float, name="units_when_grown").rename_axis("job")


def comparisons(n: int, ratio: float, seed: int, repeats: int) -> pd.DataFrame:
    """Costs whose yardstick is not a product: each as a ratio, with its target."""
    size = n / PAPER_N
    with one_thread():
        memory = [
            (
                f"Peak memory of {job.name}",
                "The matrix",
                1.6,
                1 + peak(job.run) / job.run.args[0].nbytes,
            )
            for job in _solves(n, ratio, seed)[1]
            if isinstance(job.run, partial)
        ]
        rows = [
            importing(repeats),
            reading((round(500 * size), 2000), seed, repeats),
            reading((round(5000 * size), 200), seed, repeats),
            *sampling(size, seed),
        ]
    return pd.DataFrame(memory + rows, columns=["cost", "against", "target", "ratio"])


def race(n: int, ratio: float, seed: int) -> pd.DataFrame:
    """Stop each method at several budgets, and record its time and its mean squared error."""
    from metricamp.paper.examples.benchmark_rivals import rival_runs

    system = systems(n, ratio)[0]
    instance = phi, x, y = system.draw(np.random.default_rng(seed))

    def ours(budget: int) -> Array:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ma.ConvergenceWarning)  # stopped early on purpose
            fit = ma.gamp(_unseen(phi), y, system.prior, system.channel, max_iterations=budget)
        return fit.posterior.mean

    def row(method: str, budget: int, solve: Callable[[], Array]) -> tuple[str, int, float, float]:
        seconds, estimate = timed(solve, 2)
        return method, budget, seconds, float(np.mean((estimate - x) ** 2))

    with one_thread():
        unit = timed(partial(np.dot, phi.toarray(), x), 10)[0]
        rows = [row("metricamp", budget, partial(ours, budget)) for budget in (2, 4, 6, 8, 500)]
        rows += [row(*run) for run in rival_runs(system, instance)]
    frame = pd.DataFrame(rows, columns=["method", "budget", "seconds", "mse"])
    # A budget beyond convergence repeats a run, and only noise orders the two times. So each
    # method keeps the runs that none of its quicker ones equals.
    runs = (each.sort_values("seconds") for _, each in frame.groupby("method", sort=False))
    frame = pd.concat(each[each.mse < each.mse.cummin().shift(fill_value=np.inf)] for each in runs)
    return frame.assign(units=frame["seconds"] / unit).reset_index(drop=True)


def scaling(lengths: Sequence[int], ratio: float, seed: int) -> pd.DataFrame:
    """Time one solve at each length, on one thread and on all, and trace its memory."""
    return pd.DataFrame([_solve_once(systems(n, ratio)[0], seed) for n in sorted(lengths)])


def _solve_once(system: GaussianSystem, seed: int) -> dict[str, float]:
    phi, _, y = system.draw(np.random.default_rng(seed))

    def solve() -> ma.Fit:
        return ma.gamp(_unseen(phi), y, system.prior, system.channel)

    with one_thread():
        alone, fit = timed(solve, 2)
    traced: list[float] = []
    allocated = peak(lambda: traced.append(timed(solve, 1)[0]))
    return {
        "n": system.n,
        "m": system.m,
        "iterations": fit.iterations,
        "converged": fit.converged,
        "seconds_one_thread": alone,
        "seconds_all_threads": traced[0]
        if alone > LONG
        else timed(solve, 2)[0],  # tracing costs a few ms
        "threads": numba.get_num_threads(),
        "peak_gigabytes": (phi._by_row.nbytes + phi._by_column.nbytes + allocated) / 1e9,
    }
