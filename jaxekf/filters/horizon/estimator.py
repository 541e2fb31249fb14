"""The moving-horizon estimator."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxekf.core.aliases import Count, Matrix, Scalar, StateMatrix, StateVector, Time, Vector
from jaxekf.core.arguments.arrays import as_count
from jaxekf.core.gaussian import Belief, Gaussian, moved
from jaxekf.core.models.model import BaseModel, check_model
from jaxekf.core.modules import changed, choose
from jaxekf.core.status import Status
from jaxekf.filters.base import refuse_diffuse
from jaxekf.filters.builtin import BuiltIn
from jaxekf.filters.extended import EKF
from jaxekf.filters.horizon import sweep
from jaxekf.filters.horizon.barrier import Barrier
from jaxekf.filters.horizon.direction import Posterior
from jaxekf.filters.horizon.problem import Problem, Reading, inside
from jaxekf.filters.horizon.solve import Solution, Solver
from jaxekf.filters.horizon.window import Window
from jaxekf.filters.record import QUANTITIES, FilterState, State, StepInfo, Summary
from jaxekf.transforms.base import Pinned
from jaxekf.transforms.constraints.kinds import Constraint, as_constraint

_LONGEST_HORIZON = 100_000


class MHEState(State):
    """What an `MHE` carries. `mean` and `cov` are its prediction for the next step."""

    prediction: FilterState
    arrival: Belief  # the prior of the next window's first state
    guess: Matrix  # of the next window's path
    past: Window  # the next window's data, but for its last step
    status: Status

    @property
    def dtype(self) -> np.dtype:
        return self.prediction.dtype

    @property
    def index(self) -> Count:
        return self.prediction.index

    @property
    def mean(self) -> StateVector:
        return self.prediction.mean

    @property
    def cov(self) -> StateMatrix:
        return self.prediction.cov


class MHE(BuiltIn):
    """The moving-horizon estimator: the end of the most probable path through the last steps::

        minimise ‖x₀ - m‖²/P + Σ ‖xₖ₊₁ - f(xₖ)‖²/Q + Σ ‖yₖ - h(xₖ)‖²/R  within the constraints

    The sums are over the window, and each search starts from the last one's path. The prior
    N(m, P) holds only the measurements that have left the window (Rao, Rawlings and Mayne 2003).
    It is an EKF's, with f and h linearised where the path had each state as it left. An equality
    enters it as a measurement, and an active inequality moves m by its multiplier but leaves P.

    The covariance is that of the problem linearised along the path, with the active rows held
    fixed. The innovation, NIS and likelihood are those of an EKF step from the last estimate.
    Offers `"iterations"` to `save`, and with a constraint `"active"` and `"violation"`.

    Args:
        horizon: the number of steps in the window, the newest included.
        constraint: one, or a list to be met together, at every step of the window.
        iterations: the most Gauss-Newton steps for one window. Needing more sets the status.
        tolerance: they stop once no state moves by more than this share of its standard
            deviation. By default 9e-8 in float64 and 8e-4 in float32.

    >>> from jaxekf import Bounds, Model
    >>> walk = Model(lambda x, u, t: x, lambda x, u, t: x, Q=1, R=1)
    >>> mhe = MHE(walk, horizon=10, constraint=Bounds(lower=0))
    """

    model: BaseModel
    constraint: Constraint | None
    solver: Solver
    horizon: int = eqx.field(static=True)

    def __init__(
        self,
        model: BaseModel,
        horizon: int,
        *,
        constraint: Constraint | Sequence[Constraint] | None = None,
        iterations: int = 500,
        tolerance: float | None = None,
    ) -> None:
        check_model(model)
        self.model, self.solver = model, Solver(iterations, tolerance)
        self.horizon = as_count("horizon", horizon, most=_LONGEST_HORIZON)
        self.constraint = None if constraint is None else as_constraint(constraint)

    def check_sizes(self, states: int, steps: int | None) -> None:
        if steps and self.constraint is not None:
            self.constraint.check_steps(steps)

    def start(self, prior: Gaussian, u: Any, key: Array | None = None) -> MHEState:
        refuse_diffuse(prior, "MHE")
        state = EKF(self.model).start(prior, u)
        x = self.model.wrap_state(inside(self.constraint, prior.mean, prior.mean))
        past = Window.empty(self.model, self.horizon - 1, x, u)
        return MHEState(state, state.belief, jnp.tile(x, (self.horizon, 1)), past, state.status)

    def step(
        self, state: MHEState, y: Any, u: Any = None, t: Any = None, dt: Any = None
    ) -> tuple[MHEState, StepInfo]:
        if isinstance(t, int | np.integer) and state.past.has_fractional_times:
            t = float(t)  # a window's times have one type
        return BuiltIn.step(self, state, y, u, t, dt)

    def advance(
        self,
        state: MHEState,
        y: Vector,
        u: Any,
        t: Time | None,
        dt: Scalar | None,
        gaps: bool = True,
    ) -> tuple[MHEState, Summary]:
        ekf = EKF(self.model)
        updated = ekf.measurement_update(
            changed(state.prediction, status=state.status), y, u, t, dt, gaps
        )
        now, window = updated.measured, state.past.joined(updated.measured)
        readings, status = (
            window.readings(now),
            updated.status.after(updated.step.checks, now.index),
        )
        problem = Problem(self.model, self.constraint, state.arrival, is_carried=True)
        variances = jnp.tile(now.belief.covariance.variances, (self.horizon, 1))
        solution = self.solver.solve(problem, readings, state.guess, variances, status.ok, _ends)

        x, posterior = problem.tidy(solution.path.points[-1]), solution.posterior
        estimate = Belief(x, posterior.covariance.plus())
        # A fault anywhere in the window shows now.
        fault = Status(solution.status.code, jnp.where(solution.status.ok, -1, now.index))
        step = updated.step.replace(belief=estimate, estimate=estimate)
        prediction, record = ekf.time_update(
            updated._replace(status=status.joined(fault), step=step)
        )
        newest = self.model.wrap_state(inside(self.constraint, prediction.mean, x))
        guess = jnp.concatenate([solution.path.points[1:], newest[None]])
        arrival = _next_arrival(problem, solution, readings, guess[0])
        following = MHEState(prediction, arrival, guess, window.rest(), prediction.status)

        fields = {name: getattr(record, name) for name in QUANTITIES if name not in ("cov", "gain")}
        fields |= {**record.extras, "iterations": solution.iterations}
        if self.constraint is None:
            return following, Summary.of(record.status, estimate.covariance, fields)
        rows = problem.rows(x, _row(readings, -1))
        fields |= {"active": posterior.active, "violation": rows.violations}
        pinned = Pinned(posterior.normals(rows), solution.path.scales[-1])
        report = Summary.of(record.status, estimate.covariance, fields)
        return following, replace(report, pinned=pinned)


def _row(tree: Any, place: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[place], tree)


def _ends(posterior: Posterior) -> Posterior:
    """The last state's, with the forces on the first."""
    return _row(posterior, -1)._replace(forces=posterior.forces[0])


def _next_arrival(
    problem: Problem, solution: Solution, readings: Reading, second: StateVector
) -> Belief:
    """The prior of the window's `second` state: the filter's step over the first."""
    at, reading = _row((solution.path, readings), 0)
    rows = problem.rows(at.points, reading)
    only_equalities = at.duals._replace(multipliers=jnp.zeros_like(at.duals.multipliers))
    shift, _, _ = sweep.filter_step(
        problem,
        problem.prior_about(at.points),
        at._replace(duals=only_equalities),
        second,
        reading._replace(moves=reading.real),
        Barrier(jnp.asarray(True), jnp.zeros((), second.dtype)),
        forces=jnp.where(rows.lower == rows.upper, 0, solution.posterior.forces),
    )
    arrival = moved(problem.model.states, second, shift.mean, shift.covariance)
    return choose(reading.real, arrival, problem.prior)
