"""The most probable whole path."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jax import lax

from jaxekf.core.arguments.arrays import cast
from jaxekf.core.gaussian import Belief, Gaussian
from jaxekf.core.models.model import BaseModel, check_model
from jaxekf.core.modules import choose
from jaxekf.core.tracing.gradients import constant_unless
from jaxekf.drivers.dataset import Dataset, in_working_type, prepare
from jaxekf.drivers.result import Result
from jaxekf.drivers.run import SAVE_LESS, as_save, assemble, blank, forward, is_healthy
from jaxekf.engine import Plan, map_runs
from jaxekf.filters.base import refuse_diffuse
from jaxekf.filters.extended import EKF
from jaxekf.filters.horizon.problem import Problem, Reading, inside
from jaxekf.filters.horizon.solve import Solver
from jaxekf.filters.record import Record
from jaxekf.transforms.base import Step, Transform
from jaxekf.transforms.constraints.kinds import Constraint, Moment, Together, as_constraint
from jaxekf.transforms.constraints.project import Project

DEFAULT_SAVE = ("mean", "cov", "log_likelihood", "cost", "active")
_OFFERED = (*DEFAULT_SAVE, "violation", "iterations", "final", "status")


def _linear_equalities(constraint: Constraint) -> Iterator[Constraint]:
    if isinstance(constraint, Together):
        for member in constraint.parts:
            yield from _linear_equalities(member)
    elif constraint.is_linear and constraint.is_equality:
        yield constraint


class _KeepInside(Transform):
    """Keeps the filter that makes the first guess on the linear equalities and in the bounds."""

    constraint: Constraint

    def on_estimate(self, state: None, step: Step) -> tuple[None, Step]:
        belief, now = step.belief, Moment(step.u, step.t, step.index)
        equalities = [*_linear_equalities(self.constraint)]
        if equalities and step.model.states.is_flat:  # its faults are for the search to find
            correction = Project(equalities).correct(belief, now)
            belief = Belief(correction.mean, correction.narrow(belief.covariance))
        x = inside(self.constraint, belief.mean, step.output.point)
        belief = Belief(step.model.wrap_state(x), belief.covariance)
        return state, step.replace(belief=belief, estimate=belief)

    def check_steps(self, steps: int) -> None:
        self.constraint.check_steps(steps)


def _first_filter(model: BaseModel, constraint: Constraint | None) -> EKF:
    return EKF(model) if constraint is None else EKF(model, _KeepInside(constraint))


def _solve(
    filter: EKF, constraint: Constraint | None, solver: Solver, data: Dataset, save: tuple[str, ...]
) -> Result:
    steps, model = len(data.ys), filter.model
    length = steps if data.length is None else data.length

    def keep(record: Record, _: Any) -> Any:
        now = record.measured
        real, moves = now.index < length, now.index < length - 1
        reading = Reading(now.y, now.u, now.filled, now.t, now.dt, now.index, real, moves)
        return reading, record.mean, record.covariance.variances

    status, likelihood, _, kept = forward(filter, data, keep)
    readings, guess, variances = kept
    if data.length is not None:  # the padding holds NaN, and becomes copies of the first step
        first = jax.tree.map(lambda leaf: leaf[0], kept)
        copies, guess, variances = lax.map(lambda row: choose(row[0].real, row, first), kept)
        readings = copies._replace(real=readings.real, moves=readings.moves)
    prior = filter.start(data.prior, data.timeline.first_input).belief
    problem = Problem(model, constraint, prior)
    solution = solver.solve(problem, readings, *lax.stop_gradient((guess, variances)), status.ok)
    status = status.joined(solution.status)

    def show(row: Any) -> dict[str, Any]:
        x, scales, posterior, reading = row
        x = problem.tidy(x)
        shown = {"mean": x, "cov": posterior.covariance.matrix, "cost": posterior.cost}
        shown["iterations"] = solution.iterations
        if constraint is not None:
            rows = problem.rows(x, reading)
            shown |= {"active": posterior.active, "violation": rows.violations}
            shown |= {"pinned.normals": posterior.normals(rows), "pinned.variances": scales}
        return blank(shown, status.ok & reading.real)

    shown = lax.map(show, (*solution.path[:2], solution.posterior, readings))
    final = Gaussian(shown["mean"][length - 1], shown["cov"][length - 1])
    likelihood = blank(likelihood, status.ok) if constraint is None else None
    shown = {name: value for name, value in shown.items() if name in save}
    return assemble(filter, save, status, likelihood, final, shown)


def most_probable_one(
    model: BaseModel,
    constraint: Constraint | None,
    solver: Solver,
    data: Dataset,
    save: tuple[str, ...],
) -> Result:
    filter, data = in_working_type(_first_filter(model, constraint), data)
    constraint = cast(constraint, data.ys.dtype)
    return constant_unless(is_healthy, lambda: _solve(filter, constraint, solver, data, save))


def most_probable(
    model: BaseModel,
    prior: Gaussian,
    ys: Any,
    inputs: Any = None,
    times: Any = None,
    save: Sequence[str] = DEFAULT_SAVE,
    *,
    constraint: Constraint | Sequence[Constraint] | None = None,
    lengths: Any = None,
    iterations: int = 500,
    tolerance: float | None = None,
    plan: Plan = "auto",
) -> Result:
    """The most probable whole path within the constraints. The data are given as to `run`::

        minimise ‖x₀ - m‖²/P₀ + Σ ‖xₖ₊₁ - f(xₖ)‖²/Q + Σ ‖yₖ - h(xₖ)‖²/R

    It takes damped Gauss-Newton steps from an EKF's estimates, each of which is one pass of the
    smoother (Bell 1994), and so finds a local minimum. Q, R and P₀ may be singular. Where Q or R
    depends on the state, it is taken at the path and not minimised over. A run that does not
    converge, or cannot meet the constraints, has a status that says so, and no estimate.

    Args:
        save: of "mean", "cov", "final", and these. `cov` is that of the problem linearised along
            the path, with the active rows held fixed. "active" and "violation" are by step and
            row of the constraint. "cost" adds up over the steps to half the sum above.
            "iterations" is their number, repeated at each step. "log_likelihood" is the EKF's,
            and None with a constraint.
        constraint: one, or a list to be met together, at every step.
        iterations: the most Gauss-Newton steps.
        tolerance: they stop once no state moves by more than this share of its standard
            deviation. By default 9e-8 in float64 and 8e-4 in float32.

    >>> from jaxekf import Bounds, Model
    >>> walk = Model(lambda x, u, t: x, lambda x, u, t: x, Q=1, R=1)
    >>> path = most_probable(walk, Gaussian(0, 1), [-2, 1, -3, 2], constraint=Bounds(lower=0))
    >>> [round(x, 3) for x in path.mean[:, 0].tolist()]
    [0.0, 0.333, 0.0, 1.0]
    """
    check_model(model)
    constraint = None if constraint is None else as_constraint(constraint)
    filter, solver = _first_filter(model, constraint), Solver(iterations, tolerance)
    if unknown := set(save := as_save(save)) - {*_OFFERED}:
        raise ValueError(
            f"cannot save {sorted(unknown)}; most_probable offers {', '.join(_OFFERED)}"
        )
    data, runs = prepare(filter, prior, ys, inputs, times, lengths)
    refuse_diffuse(data.prior, "most_probable")
    return map_runs(
        most_probable_one,
        model,
        constraint,
        solver,
        data,
        save,
        runs=runs,
        plan=plan,
        advice=SAVE_LESS,
    ).labelled(data)
