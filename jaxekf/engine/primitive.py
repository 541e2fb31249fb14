"""The engine as a JAX primitive, so that a caller's `jit`, `vmap` and `grad` stay on it.

Each rule derives a new function of one run, and hands that to the engine in turn.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxekf.engine.batches.meshes import typed_like, without_mesh
from jaxekf.engine.dispatch import execute
from jaxekf.engine.lowering import under_jit
from jaxekf.engine.program import Program

map_runs_p = Primitive("map_runs")
map_runs_p.multiple_results = True
map_runs_p.def_impl(execute)


@map_runs_p.def_abstract_eval
def _shapes(*avals: Any, program: Program, runs: int | None) -> list[ShapedArray]:
    return [typed_like(avals, *result) for result in program.results(runs)]


def _lower(platform: str, context: Any, *args: Any, program: Program, runs: int | None) -> Any:
    module = context.module_context
    inside = partial(
        under_jit,
        program=program,
        runs=runs,
        platform=platform,
        device_count=getattr(module.axis_context, "num_devices", 1),  # 1 inside a `shard_map`
        for_export=module.lowering_parameters.for_export,
    )
    with without_mesh():
        plain = {
            name: [ShapedArray(aval.shape, aval.dtype) for aval in getattr(context, name)]
            for name in ("avals_in", "avals_out")
        }
        return mlir.lower_fun(inside)(context.replace(**plain), *args)


mlir.register_lowering(map_runs_p, partial(_lower, "other"))
mlir.register_lowering(map_runs_p, partial(_lower, "cpu"), "cpu")
mlir.register_lowering(map_runs_p, partial(_lower, "cuda"), "cuda")


def _pick(items: Sequence[Any], chosen: Sequence[bool], wanted: bool = True) -> list[Any]:
    return list(compress(items, (flag == wanted for flag in chosen)))


def _weave(chosen: Sequence[bool], picked: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    sources = iter(others), iter(picked)
    return [next(sources[flag]) for flag in chosen]


def _jvp(primals: Any, tangents: Any, *, program: Program, runs: int | None) -> tuple[Any, Any]:
    moving = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    smooth = [bool(jnp.issubdtype(aval.dtype, jnp.inexact)) for aval in program.jaxpr.out_avals]

    def derivative(program: Program, *args: jax.Array) -> list[jax.Array]:
        point, direction = args[: len(moving)], args[len(moving) :]

        def moved(*values: jax.Array) -> list[jax.Array]:
            return _pick(program(*_weave(moving, values, _pick(point, moving, False))), smooth)

        return jax.jvp(moved, _pick(point, moving), list(direction))[1]

    def trace(program: Program) -> Program:
        avals = [*program.jaxpr.in_avals, *_pick(program.jaxpr.in_avals, moving)]
        per_run = [*program.per_run, *_pick(program.per_run, moving)]
        return Program.trace(
            partial(derivative, program),
            avals,
            per_run,
            _pick(program.summed, smooth),
            program.plan,
        )

    results = map_runs_p.bind(*primals, program=program, runs=runs)
    linear = program.derived(("jvp", moving), trace)
    changes = map_runs_p.bind(*primals, *_pick(tangents, moving), program=linear, runs=runs)
    zeros = [ad.Zero(jax.typeof(r).to_tangent_aval()) for r in _pick(results, smooth, False)]
    return results, _weave(smooth, changes, zeros)


def _transpose(cotangents: Any, *args: Any, program: Program, runs: int | None) -> list[Any]:
    linear = tuple(ad.is_undefined_primal(arg) for arg in args)
    nonzero = tuple(not isinstance(cotangent, ad.Zero) for cotangent in cotangents)
    known, inputs = _pick(args, linear, False), program.jaxpr.in_avals
    count = len(known)  # a stand-in keeps these functions, which must then hold no tracer

    def pullback(program: Program, *values: jax.Array) -> Sequence[jax.Array]:
        def forward(*unknown: jax.Array) -> list[jax.Array]:
            return _pick(program(*_weave(linear, unknown, values[:count])), nonzero)

        origin = [jnp.zeros(aval.shape, aval.dtype) for aval in _pick(inputs, linear)]
        return jax.vjp(forward, *origin)[1](list(values[count:]))

    def trace(program: Program) -> Program:
        avals = _pick(inputs, linear, False) + _pick(program.jaxpr.out_avals, nonzero)
        per_run = _pick(program.per_run, linear, False)
        per_run += [runs is not None and not summed for summed in _pick(program.summed, nonzero)]
        summed = [not has_runs for has_runs in _pick(program.per_run, linear)]
        return Program.trace(partial(pullback, program), avals, per_run, summed, program.plan)

    backward = program.derived(("transpose", linear, nonzero, runs is None), trace)
    pulled = map_runs_p.bind(*known, *_pick(cotangents, nonzero), program=backward, runs=runs)
    return _weave(linear, pulled, [None] * len(known))


def _batch(args: Any, axes: Any, *, program: Program, runs: int | None) -> tuple[Any, Any]:
    """The mapped axis becomes more runs."""
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    lead = (size,) if runs is None else (size, runs)
    per_run = tuple(
        has_runs or a is not None for has_runs, a in zip(program.per_run, axes, strict=True)
    )

    def as_runs(arg: jax.Array, axis: int | None, had_runs: bool, shape: Any) -> jax.Array:
        if axis is None and not had_runs:
            return arg
        arg = arg[None] if axis is None else jnp.moveaxis(arg, axis, 0)
        arg = arg if had_runs or runs is None else arg[:, None]
        return jnp.broadcast_to(arg, (*lead, *shape)).reshape(math.prod(lead), *shape)

    apart = (False,) * len(program.summed)
    wider = program.derived(
        ("batch", per_run),
        lambda program: replace(program, per_run=per_run, summed=apart, _derived={}),
    )
    shapes = [aval.shape for aval in program.jaxpr.in_avals]
    flat = map(as_runs, args, axes, program.per_run, shapes)
    results = map_runs_p.bind(*flat, program=wider, runs=math.prod(lead))
    results = [result.reshape(*lead, *result.shape[1:]) for result in results]
    pairs = zip(results, program.summed, strict=True)
    return [r.sum(1, r.dtype) if summed and runs else r for r, summed in pairs], [0] * len(results)


ad.primitive_jvps[map_runs_p] = _jvp
ad.primitive_transposes[map_runs_p] = _transpose
batching.primitive_batchers[map_runs_p] = _batch
