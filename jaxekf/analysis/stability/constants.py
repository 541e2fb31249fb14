"""Measure the constants of the stability theorems along simulated runs, a batch at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxekf.core.covariance import Full
from jaxekf.core.gaussian import Belief
from jaxekf.core.status import Fault, Status
from jaxekf.engine import map_runs
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.plant import plant_of
from jaxekf.simulation.simulate import as_seed, run_numbers
from jaxekf.simulation.watch import Moment, watch

_BYTES_PER_BATCH = 2**26


class Extreme(NamedTuple):
    """The largest or smallest value seen, and where."""

    value: float
    run: int
    step: int


def _without_silent_channels(R: Array) -> Array:
    """A channel without a finite variance copies the largest finite one, which moves no extreme."""
    finite = jnp.isfinite(jnp.diagonal(R))
    largest = jnp.where(finite, jnp.diagonal(R), 0).max()
    filler = jnp.where(finite.any(), largest, jnp.nan) * jnp.eye(len(R), dtype=R.dtype)
    return jnp.where(finite & finite[:, None], R, filler)


def _trace_run(
    experiment: Experiment, seed: ArrayLike, run: ArrayLike
) -> tuple[Any, Any, dict[str, Any]]:
    plant = plant_of(experiment, seed, run)
    experiment = plant.experiment
    (filter,), truth = experiment.filters, experiment.plant
    scale = plant.noise_scales

    def dynamics(model: Any, x: Array, u: Any, t: Any, dt: Any) -> Array:
        return model.drift(x, u, t) if filter.reads_density else model.transition(x, u, t, dt)

    def visit(_: Status, moment: Moment) -> tuple[Status, Any]:
        x, record, true = moment.at.x, moment.record, plant.clock(moment.at.number, moment.at.now)
        at, model, output = record.measured, filter.model, truth.linearize_output(x, true.u, true.t)
        if filter.reads_density:
            process = truth.process_noise(x, true.u, true.t)
        else:
            process = truth.linearize_transition(Belief(x, Full(experiment.prior.cov)), *true).noise
        R = model.linearize_output(at.belief.mean, at.u, at.t).noise.matrix
        pairs = [
            (dynamics(truth, x, *true), dynamics(model, x, at.u, at.t, at.dt)),
            (output.value, model.output(x, at.u, at.t)),
        ]
        trace = {
            "estimate": record.predicted_mean,
            "error": plant.error(0, record.predicted_mean, x),
            "output_error": moment.error,
            "P": record.predicted_cov,
            "A": record.A,
            "C": jnp.where(at.observed[:, None], record.C, 0),
            "K": record.gain_for(record.innovation_cov),
            "Q": record.final.transition.noise.matrix,
            "R": _without_silent_channels(R),
            "plant_Q": scale[0] * process.matrix,
            "plant_R": scale[1] * _without_silent_channels(output.noise.matrix),
            "mismatch": jnp.stack(
                [jnp.nan_to_num(jnp.abs(a - b) / (jnp.abs(a) + jnp.abs(b))).max() for a, b in pairs]
            ).max(),
            "valid": record.status.ok & ~moment.escaped,
        }
        if "fading" in record.final.extras:
            trace["fading"] = record.final.extras["fading"]
        if record.final.pinned is not None:
            trace["D"] = record.final.pinned.normals
        return record.status, trace

    return watch(plant, visit, [Status.healthy()])[0]


def _singular_values(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.svd(matrices, compute_uv=False)


def _eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """Ascending, and exactly 0 for the smallest where the matrix is singular to rounding."""
    if (matrices == matrices[:1]).all() and len(matrices) > 1:
        return np.broadcast_to(_eigenvalues(matrices[:1]), matrices.shape[:-1])
    values = np.linalg.eigvalsh(matrices)
    return np.where(values > 16 * np.finfo(float).eps * values[..., -1:], values, 0)


@dataclass
class Measured:
    """Running extremes and sums. Runs in which the plant escapes are left out whole."""

    steps: int
    m: int = 0
    runs: int = 0
    escaped: int = 0
    failed: int = 0
    first_failure: tuple[int, int, Fault] | None = None
    extremes: dict[str, Extreme] = field(default_factory=dict)
    sums: dict[str, np.ndarray] = field(default_factory=dict)  # by step
    largest_P: np.ndarray | float = 0.0  # by step
    lower: np.ndarray | float = np.inf  # the box that holds the estimates
    upper: np.ndarray | float = -np.inf

    def _note(self, name: str, values: np.ndarray, places: np.ndarray, sign: int) -> None:
        if len(values):
            at = int(np.nan_to_num(sign * values, nan=np.inf).argmax())
            if name not in self.extremes or sign * values[at] > sign * self.extremes[name].value:
                self.extremes[name] = Extreme(float(values[at]), *map(int, places[at]))

    def _add(self, name: str, values: np.ndarray, steps: np.ndarray) -> None:
        self.sums[name] = self.sums.get(name, 0) + np.bincount(steps, values, self.steps)

    @np.errstate(all="ignore")
    def take(
        self,
        runs: range,
        escaped: np.ndarray,
        status: Status,
        trace: dict[str, Any],
        discrete: bool,
    ) -> None:
        codes, fault_steps = np.where(escaped, 0, status.code), np.asarray(status.step)
        self.runs, self.escaped = self.runs + len(runs), self.escaped + int(escaped.sum())
        self.failed += int(np.count_nonzero(codes))
        if codes.any() and self.first_failure is None:
            at = int(np.flatnonzero(codes)[0])
            self.first_failure = (runs[at], int(fault_steps[at]), Fault(int(codes[at])))
        self.m = trace["R"].shape[-1]
        valid = np.asarray(trace.pop("valid")) & ~escaped[:, None]
        for values in trace.values():
            valid &= np.isfinite(np.asarray(values)).reshape(*valid.shape, -1).all(-1)
        if not valid.any():
            return
        places = np.argwhere(valid) + np.array([runs.start, 0])
        trace = {name: np.asarray(values, float)[valid] for name, values in trace.items()}
        steps = places[:, 1]
        P, axes = np.linalg.eigh(trace["P"])
        A = _singular_values(trace["A"])
        norms = np.linalg.norm(trace["error"], axis=1)
        largest = {
            "a_max": A[:, 0],
            "c_max": _singular_values(trace["C"])[:, 0],
            "p_max": P[:, -1],
            "noise": np.maximum(
                _eigenvalues(trace["plant_Q"])[:, -1], _eigenvalues(trace["plant_R"])[:, -1]
            ),
            "mismatch": trace["mismatch"],
            "error": norms,
        }
        smallest = {
            "sigma_min": np.where(A[:, -1] > 16 * np.finfo(float).eps * A[:, 0], A[:, -1], 0),
            "p_min": np.where(P[:, 0] > 16 * np.finfo(float).eps * P[:, -1], P[:, 0], 0),
            "q_min": _eigenvalues(trace["Q"])[:, 0],
            "r_min": _eigenvalues(trace["R"])[:, 0],
        }
        if "fading" in trace:
            largest |= {
                "lambda_max": trace["fading"].max(1),
                "lambda_range": np.ptp(trace["fading"], axis=1),
            }
            smallest["lambda_min"] = trace["fading"].min(1)
        if "D" in trace:
            largest["d_max"] = _singular_values(trace["D"])[:, 0]
        for sign, extremes in ((1, largest), (-1, smallest)):
            for name, values in extremes.items():
                self._note(name, values, places, sign)
        self._note("initial_error", norms[steps == 0], places[steps == 0], 1)
        by_step = np.zeros(valid.shape)
        by_step[valid] = P[:, -1]
        self.largest_P = np.maximum(self.largest_P, by_step.max(0))
        self.lower = np.minimum(self.lower, trace["estimate"].min(0))
        self.upper = np.maximum(self.upper, trace["estimate"].max(0))

        whitening = np.swapaxes(axes, 1, 2) / np.sqrt(P)[:, :, None]
        self._add("count", np.ones(len(steps)), steps)
        self._add("mse", norms**2, steps)
        self._add("output_mse", (trace["output_error"] ** 2).sum(1), steps)
        self._add(
            "lyapunov", (np.einsum("kij,kj->ki", whitening, trace["error"]) ** 2).sum(1), steps
        )
        if discrete:
            # The largest Vₙ₊₁ / Vₙ under the linear error dynamics: a generalised eigenvalue.
            closed = trace["A"] - trace["A"] @ trace["K"] @ trace["C"]
            ratios = whitening[1:] @ closed[:-1] @ (axes * np.sqrt(P)[:, None, :])[:-1]
            usable = (steps[1:] == steps[:-1] + 1) & np.isfinite(ratios).all((1, 2))
            self._note(
                "contraction", _singular_values(ratios[usable])[:, 0] ** 2, places[:-1][usable], 1
            )


def _batches(experiment: Experiment, runs: range, seed: int) -> Iterator[tuple[range, Any]]:
    n = len(experiment.prior.mean)
    size = 2 ** int(np.log2(max(_BYTES_PER_BATCH // (8 * experiment.steps * (8 * n * n + 8)), 1)))
    size = min(size, len(runs))
    for start in runs[::size]:
        # The last batch is as long as the others, so as not to compile again.
        traces = map_runs(
            _trace_run,
            experiment,
            as_seed(seed),
            run_numbers(range(start, start + size)),
            runs=size,
        )
        batch = range(start, min(start + size, runs.stop))
        yield batch, jax.tree.map(itemgetter(slice(len(batch))), jax.device_get(traces))


def measure(experiment: Experiment, runs: range, seed: int) -> Measured:
    measured = Measured(experiment.steps)
    for batch, (escaped, status, trace) in _batches(experiment, runs, seed):
        measured.take(batch, escaped, status, trace, not experiment.density)
    return measured


@np.errstate(all="ignore")
def stopped(experiment: Experiment, runs: range, seed: int, epsilon: float) -> np.ndarray:
    """By step: the stopped mean squares of both errors, and the share that has exceeded ε.

    ε is known only once all runs are measured, so they are made again.
    """
    totals, count = np.zeros((3, experiment.steps)), 0
    for _, (escaped, _, trace) in _batches(experiment, runs, seed):
        squares = [
            (np.asarray(trace[name], float)[~escaped] ** 2).sum(2)
            for name in ("error", "output_error")
        ]
        left = np.logical_or.accumulate(~(squares[0] <= epsilon**2), axis=1)
        counts = ~np.pad(left, ((0, 0), (1, 0)))[:, :-1]
        totals += [*(np.where(counts, square, 0).sum(0) for square in squares), left.sum(0)]
        count += len(left)
    return totals / count
