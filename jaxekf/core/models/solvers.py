"""Integrate with a Diffrax solver. The unknowns are scaled, so that its tolerance has no units."""

from collections.abc import Callable
from typing import Any, NamedTuple, get_args, get_origin

import jax
import jax.numpy as jnp

from jaxekf.core import linalg
from jaxekf.core.aliases import Flag, Matrix, Scalar, StateVector
from jaxekf.core.covariance import Full
from jaxekf.core.linearization import value_and_jacobian
from jaxekf.core.models.integration import Density, Drift, Flow


def _is_split(solver: Any) -> bool:
    """Whether it wants an explicit and an implicit part, as KenCarp4 does."""
    return get_origin(solver.term_structure) is not None and len(_parts(solver)) == 2


def _parts(solver: Any) -> tuple[Any, ...]:
    return next(map(get_args, get_args(solver.term_structure)), ())


def check_solver(solver: Any) -> None:
    if not hasattr(solver, "term_structure") or isinstance(solver, type):
        raise TypeError(
            f"solver must be a Diffrax solver, such as diffrax.Kvaerno5(); got {solver!r}"
        )
    import diffrax

    takes_one = solver.term_structure in (diffrax.AbstractTerm, diffrax.ODETerm)
    if not takes_one and not (
        _is_split(solver) and isinstance(solver, diffrax.AbstractImplicitSolver | diffrax.Sil3)
    ):
        raise TypeError(
            f"{type(solver).__name__} needs a partitioned or stochastic equation. The solver must "
            "take an ordinary one, as Tsit5, Kvaerno5 and KenCarp4 do"
        )


class Solving(NamedTuple):
    solver: Any
    tolerance: Any
    most_steps: int

    def _solve(self, rates: Callable[..., Any], first: Any, dt: Scalar) -> tuple[Any, Flag]:
        import diffrax

        solver = self.solver
        terms: Any = diffrax.ODETerm(rates)
        if _is_split(solver):  # all of the drift counts as stiff
            nothing = diffrax.ODETerm(lambda _, y, __: jax.tree.map(jnp.zeros_like, y))
            terms = diffrax.MultiTerm(nothing, terms)
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            solver = diffrax.HalfSolver(solver)  # estimates the error by step doubling
        accuracy = jnp.maximum(self.tolerance**2, linalg.rounding(dt))
        solution = diffrax.diffeqsolve(
            terms,
            solver,
            0 * dt,
            dt,
            None,
            first,
            stepsize_controller=diffrax.PIDController(rtol=accuracy, atol=accuracy),
            adjoint=diffrax.DirectAdjoint(),
            max_steps=self.most_steps,
            throw=False,
        )
        last = jax.tree.map(lambda leaf: leaf[-1], solution.ys)
        return last, solution.result == diffrax.RESULTS.successful

    def points(
        self, drift: Drift, xs: Matrix, scale: StateVector, dt: Scalar
    ) -> tuple[Matrix, Flag]:
        """`drift` takes all the points at once."""

        def rates(elapsed: Any, shifts: Matrix, _: Any) -> Matrix:
            return drift(xs + scale * shifts, elapsed) / scale

        shifts, succeeded = self._solve(rates, jnp.zeros_like(xs), dt)
        return xs + scale * shifts, succeeded

    def flow(
        self, drift: Drift, density: Density, x: StateVector, scale: StateVector, dt: Scalar
    ) -> tuple[Flow, Flag]:
        def rates(elapsed: Any, unknowns: Any, _: Any) -> Any:
            shift, jacobian, gathered = unknowns
            here = x + scale * shift
            slope, A = value_and_jacobian(lambda x: drift(x, elapsed), here)
            A = A * jnp.outer(1 / scale, scale)
            Q = density(here, elapsed).scaled(1 / scale).matrix
            return slope / scale, A @ jacobian, A @ gathered + gathered @ A.T + Q

        identity = jnp.eye(len(x), dtype=x.dtype)
        first = (jnp.zeros_like(x), identity, 0 * identity)
        (shift, jacobian, gathered), succeeded = self._solve(rates, first, dt)
        noise = Full.symmetrised(gathered).scaled(scale)
        return Flow(x + scale * shift, jacobian * jnp.outer(scale, 1 / scale), noise), succeeded
