"""A traced function of one run, with what is needed to run it many times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.extend.core import ClosedJaxpr
from jax.interpreters import partial_eval

from jaxekf.engine.codegen.ir import Unsupported
from jaxekf.engine.graph.jaxprs import Equation, equations, is_unrolled, numbers_computed
from jaxekf.engine.graph.layout import Layout, lay_out
from jaxekf.engine.graph.targets import Target
from jaxekf.engine.host import memory
from jaxekf.engine.host.settings import carried_along
from jaxekf.engine.plans import Plan
from jaxekf.engine.rewrites.random import is_unknown_sampler

T = TypeVar("T")


@dataclass(eq=False, repr=False)
class Program:
    jaxpr: ClosedJaxpr
    per_run: tuple[bool, ...]  # arguments that come with a leading axis of runs
    summed: tuple[bool, ...]  # results that are added up over the runs
    plan: Plan
    counted: tuple[int, ...] = ()  # the places of results whose numbers are counted over the runs
    # If this is only a stand-in with the right arguments and results, it gives the program itself.
    real: Callable[[], "Program"] | None = None
    _derived: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def trace(
        cls,
        function: Callable[..., Sequence[Any]],
        avals: Sequence[Any],
        per_run: Sequence[bool],
        summed: Sequence[bool],
        plan: Plan,
        counted: tuple[int, ...] = (),
    ) -> "Program":
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
        closed = without_dead_code(jax.make_jaxpr(function)(*shapes))
        return cls(closed, (*per_run,), (*summed,), plan, counted)

    def __call__(self, *args: Any) -> list[jax.Array]:
        """One run, as plain JAX."""
        return core.jaxpr_as_fun(self.jaxpr)(*args)

    def __repr__(self) -> str:
        return f"Program(plan={self.plan!r})"

    def results(self, runs: int | None) -> list[tuple[tuple[int, ...], Any]]:
        """The shape and type of each result of so many runs."""
        lead = () if runs is None else (runs,)
        pairs = zip(self.jaxpr.out_avals, self.summed, strict=True)
        return [
            (aval.shape if summed else (*lead, *aval.shape), aval.dtype) for aval, summed in pairs
        ]

    @cached_property
    def rough_work(self) -> int:
        """The numbers that one run computes before any simplification."""
        return numbers_computed(self.jaxpr)

    @cached_property
    def steps(self) -> int:
        scans = (eqn for eqn in equations(self.jaxpr) if eqn.primitive.name == "scan")
        return max([1, *(eqn.params["length"] for eqn in scans if not is_unrolled(eqn))])

    @cached_property
    def bytes_per_run(self) -> int:
        """Of its arguments, and of the results that are neither summed nor counted."""
        arguments = zip(self.jaxpr.in_avals, self.per_run, strict=True)
        results = enumerate(self.jaxpr.out_avals)
        avals = [a for a, flag in arguments if flag]
        avals += [a for i, a in results if not self.summed[i] and i not in self.counted]
        return max(sum(map(memory.size_of, avals)), 1)

    def remember(self, key: Any, make: Callable[[], T]) -> T:
        """Keep something derived from this program for as long as the program lives."""
        if key not in self._derived:
            self._derived[key] = make()
        return self._derived[key]

    def derived(self, key: Any, derive: Callable[["Program"], "Program"]) -> "Program":
        """`derive(self)`, kept. That of a stand-in is a stand-in again."""

        def make() -> Program:
            if (real := self.real) is None:
                return derive(self)
            later = carried_along(lambda _: real().derived(key, derive))
            return replace(derive(self), real=partial(later, None))

        return self.remember(key, make)

    def stand_in(self) -> "Program":
        """It costs next to nothing to differentiate, and puts off compiling until it is run."""

        def blanks(*_: Any) -> list[jax.Array]:
            return [jnp.zeros(aval.shape, aval.dtype) for aval in self.jaxpr.out_avals]

        def make() -> Program:
            blank = Program.trace(blanks, self.jaxpr.in_avals, self.per_run, self.summed, self.plan)
            return replace(blank, real=lambda: self)

        return self.remember("stand-in", make)

    def layout(self, has_lanes: bool, target: Target) -> Layout:
        varying = [flag and has_lanes for flag in self.per_run]
        summed = [flag and has_lanes and not target.adds_up for flag in self.summed]
        return self.remember(
            ("layout", has_lanes, target),
            lambda: lay_out(self.jaxpr, varying, summed, self.plan, target),
        )


def without_dead_code(closed: ClosedJaxpr) -> ClosedJaxpr:
    jaxpr, used, _ = partial_eval.dce_jaxpr_consts(
        closed.jaxpr, [True] * len(closed.out_avals), True
    )
    return core.ClosedJaxpr(jaxpr, [c for c, kept in zip(closed.consts, used, strict=True) if kept])


def needs_plain_vmap(closed: ClosedJaxpr) -> Unsupported | None:
    """Callbacks must run when and as often as JAX says, which the engine does not promise."""
    for eqn in equations(closed):
        if _resists_engine(eqn):
            is_branch = eqn.primitive.name == "cond"
            cause = "a loop inside `cond`" if is_branch else f"the operation `{eqn.primitive.name}`"
            return Unsupported(cause, (eqn.source_info.traceback,))
    return Unsupported("an effect") if closed.effects else None


def _resists_engine(eqn: Equation) -> bool:
    if is_unknown_sampler(eqn.primitive.name):
        return True
    if eqn.primitive.name != "cond":
        return "callback" in eqn.primitive.name or eqn.primitive.name == "debug_print"
    # The engine computes every branch, and a loop may never end in one that is not taken.
    inside = (inner for branch in eqn.params["branches"] for inner in equations(branch))
    portable = eqn.params.get("branches_platforms", None) or (None,)
    return portable[-1] is not None or any(inner.primitive.name == "while" for inner in inside)
