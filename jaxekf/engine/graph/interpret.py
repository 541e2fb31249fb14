"""Turn the jaxpr of one run into a graph, with its small arrays split into scalars."""

import math
from collections.abc import Callable, Collection, Hashable, Sequence
from functools import cache, partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxekf.engine.branches import is_compact
from jaxekf.engine.graph import constants, scalar_rules
from jaxekf.engine.graph.jaxprs import Equation, called, is_unrolled, scan_counts, stacked_results
from jaxekf.engine.graph.loops import build_loop
from jaxekf.engine.graph.nodes import Graph, Node, Value, as_constant, nodes_of, objects, simplify
from jaxekf.engine.graph.targets import Target
from jaxekf.engine.graph.zeros import IN_PRODUCT, Flags, SignedZeros, sums_terms
from jaxekf.engine.rewrites.loops import until_all_end
from jaxekf.engine.rewrites.random import held_as, is_key, on_words

# An array is split up to this size for a primitive that the target cannot apply to it whole.
_LARGEST_FORCED_SPLIT = 2**12


class Interpreter:
    """Derivatives are taken before this stage, so custom derivative rules can be dropped."""

    def __init__(
        self, graph: Graph, largest_split: int, target: Target, compacts: bool = False
    ) -> None:
        self.graph = graph
        self.largest_split = largest_split
        self.target = target
        self._compacts = compacts  # whether what is marked as compact keeps its arrays whole
        self._simd_functions = target.simd_functions
        self.counted = graph.input((), np.dtype(bool), varying=True)  # false in padding runs
        self._depth = 0
        self._zeros = SignedZeros()
        self._evaluated: dict[Hashable, list[Value]] = {}
        self._settled: dict[Hashable, tuple[Any, list[Any]]] = {}
        self._replacements: dict[int, tuple[Equation, Callable[..., Any]]] = {}

    def evaluate(
        self,
        closed: Jaxpr | ClosedJaxpr,
        args: Sequence[Value],
        exact: Flags = (),
        summed: Collection[int] = (),
    ) -> list[Value]:
        """The jaxpr's outputs. Those flagged `exact` keep the signs of their zeros, and those at
        the places `summed` are added up over the runs.
        """
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        exact, was_exact = exact or (False,) * len(jaxpr.outvars), self.graph.exact
        env: dict[Any, Value] = dict(zip(jaxpr.invars, args, strict=True))
        for var, value in zip(jaxpr.constvars, consts, strict=True):
            env[var] = self._captured(value, held_as(var.aval))

        def read(var: Any, with_sign: int) -> Value:
            if isinstance(var, Literal):
                return self.graph.constant(var.val, held_as(var.aval).dtype)
            return env[var] if with_sign or var not in signed else self.graph.unsigned(env[var])

        # A sequence that is only ever summed is summed step by step, and never stored.
        uses = [id(var) for var in jaxpr.outvars]
        if summed:
            uses += [id(var) for eqn in jaxpr.eqns for var in eqn.invars]
        only_summed = {uses[i] for i in summed if uses.count(uses[i]) == 1}
        totalled: set[int] = set()
        inputs, all_needs = self._zeros.of(jaxpr, exact)
        signed, callers = set(compress(jaxpr.invars, inputs)), self.graph.source
        for eqn, needs in zip(jaxpr.eqns, all_needs, strict=True):
            values = list(map(read, eqn.invars, needs.args))
            self.graph.source = (*callers, eqn.source_info.traceback)
            results: Sequence[Value]
            if eqn.primitive.name == "scan" and not is_unrolled(eqn):
                first = scan_counts(eqn)[1]
                early = {i for i, v in enumerate(eqn.outvars[first:]) if id(v) in only_summed}
                totalled |= {id(eqn.outvars[first + i]) for i in early}
                results = self._scan(eqn, values, needs.results, early)
            else:
                results = self._equation(eqn, values, needs.results)
            env.update(zip(eqn.outvars, results, strict=True))
            signed.update(eqn.outvars if any(needs.results) else ())
        self.graph.exact, self.graph.source = was_exact, callers
        outputs = enumerate(zip(jaxpr.outvars, map(read, jaxpr.outvars, exact), strict=True))
        return [
            self._total(y) if i in summed and id(v) not in totalled else y for i, (v, y) in outputs
        ]

    def _captured(self, value: Any, aval: Any) -> Node:
        if is_key(value):
            with jax.ensure_compile_time_eval():
                value = jax.random.key_data(value)
        if constants.is_number(aval.dtype) and math.prod(aval.shape) <= constants.LARGEST_FOLDED:
            return self.graph.constant(value, aval.dtype)
        return self.graph.node("captured", (), value, aval.shape, aval.dtype, id(value))

    def _small(self, aval: Any) -> bool:
        return constants.is_number(aval.dtype) and math.prod(aval.shape) <= self.largest_split

    def _settle(self, value: Value, aval: Any) -> Value:
        """Split if small, whole if not."""
        if self._small(aval) and math.prod(aval.shape):
            return self.graph.split(value)
        return self.graph.pack(value, aval.dtype)

    def _total(self, value: Value) -> Value:
        sums = [
            self.graph.node("total", (node, self.counted), None, node.shape, node.dtype)
            for node in nodes_of(value)
        ]
        return sums[0] if isinstance(value, Node) else objects(sums, value.shape)

    def _call(
        self, function: Callable[..., Any], args: Sequence[Value], avals: Any, exact: Flags = ()
    ) -> list[Value]:
        """Interpret a function that is written in JAX."""
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
        with jax.enable_x64(jax.enable_x64.value or any(a.dtype.itemsize == 8 for a in avals)):
            return self.evaluate(jax.make_jaxpr(function)(*shapes), args, exact)

    def _call_replacement(
        self, eqn: Equation, make: Callable[[], Any], args: Sequence[Value], exact: Flags = ()
    ) -> list[Value]:
        """`_call` for an equation that loops revisit. JAX keeps the trace of a kept function."""
        if id(eqn) not in self._replacements:
            self._replacements[id(eqn)] = eqn, make()
        return self._call(self._replacements[id(eqn)][1], args, _avals(eqn.invars), exact)

    def _converted(self, value: Value, aval: Any, dtype: np.dtype) -> Value:
        if aval.dtype == dtype:
            return value
        return self._call(lambda x: x.astype(dtype), [value], [aval])[0]

    def _equation(self, eqn: Equation, args: list[Value], exact: Flags) -> Sequence[Value]:
        name, avals = eqn.primitive.name, _avals(eqn.invars)
        if self._compacts and is_compact(eqn):
            return self._unsplit(called(eqn), args, exact)
        if (inner := called(eqn)) is not None:
            return self.evaluate(inner, args, exact)
        if name in ("stop_gradient", "optimization_barrier"):
            return args
        if name == "add_any":
            return self._equation(eqn.replace(primitive=lax.add_p), args, exact)
        if name == "dot_general":  # as in an integer matrix times a vector of floats
            dtype = eqn.outvars[0].aval.dtype
            args = [self._converted(*pair, dtype) for pair in zip(args, avals, strict=True)]
        if name == "platform_index":  # the last branch is the portable one
            return [self.graph.constant(len(eqn.params["platforms"]) - 1, np.int32)]
        if name == "cond":
            return self._cond(eqn, args, exact)
        if name == "while" and eqn.params["cond_jaxpr"].out_avals[0].shape:
            return self._call_replacement(eqn, partial(until_all_end, eqn), args, exact)
        if name == "while":
            return self._while(eqn, args, exact)
        if name == "scan":
            return self._unroll(eqn, args, exact)
        if any(map(is_key, [var.aval for var in (*eqn.invars, *eqn.outvars)])):
            return self._call_replacement(eqn, partial(on_words, eqn), args)
        if any(exact) and sums_terms(eqn):
            total = self._equation(eqn, args, (0,))
            shows = max(exact) > IN_PRODUCT
            return self._call(_without_minus_zero, total, _avals(eqn.outvars)) if shows else total
        if (folded := constants.folded(eqn, map(as_constant, args))) is not None:
            return [self.graph.constant(value, value.dtype) for value in folded]
        if rewrite := self.target.rewrite(eqn):
            return self._call_replacement(eqn, lambda: partial(rewrite, **eqn.params), args, exact)
        kind = (name, _type_name(avals[0].dtype) if avals else "")
        if function := self.target.functions.get(kind):
            return self._elementary(function, args, avals)
        simd = self._simd_functions.get(kind)
        if simd and any(node.varying for arg in args for node in nodes_of(arg)):
            return self._elementary(simd, args, avals)
        self.graph.exact = any(exact) and not _adds_only_zeros(name, args)
        if self._splits(eqn):
            split = scalar_rules.apply(self.graph, eqn, [self.graph.split(arg) for arg in args])
            if split is not None:
                return split if eqn.primitive.multiple_results else [split]
        return self._whole(eqn, args)

    def _unsplit(self, closed: ClosedJaxpr, args: list[Value], exact: Flags) -> Sequence[Value]:
        largest, self.largest_split = self.largest_split, 1
        try:
            return self.evaluate(closed, args, exact)
        finally:
            self.largest_split = largest

    def _elementary(self, function: Any, args: list[Value], avals: Any) -> Sequence[Value]:
        """Once for the same arguments: it may hold a loop, and the graph merges no loops."""
        key = (
            function,
            *((aval.shape, *nodes_of(arg)) for arg, aval in zip(args, avals, strict=True)),
        )
        if key not in self._evaluated:
            self._simd_functions = {}  # the replacement may fall back on the primitive itself
            try:
                self._evaluated[key] = self._call(function, args, avals)
            finally:
                self._simd_functions = self.target.simd_functions
        return self._evaluated[key]

    def _splits(self, eqn: Equation) -> bool:
        supported = self.target.array_primitives
        lacks = supported is not None and eqn.primitive.name not in supported
        largest = _LARGEST_FORCED_SPLIT if lacks else self.largest_split
        for var in (*eqn.invars, *eqn.outvars):
            if math.prod(var.aval.shape) > largest or not constants.is_number(var.aval.dtype):
                return False
        return True

    def _whole(self, eqn: Equation, args: list[Value]) -> list[Node]:
        """The fallback that suits any primitive: pack its arguments and bind it as it is."""
        graph, results = self.graph, [var.aval for var in eqn.outvars]
        pairs = zip(args, eqn.invars, strict=True)
        packed = [graph.pack(arg, var.aval.dtype) for arg, var in pairs]
        key = tuple(eqn.params.items())
        if not eqn.primitive.multiple_results:
            (aval,) = results
            if (
                eqn.primitive is lax.or_p
                and aval.dtype == bool
                and any(a.equals(1) for a in packed)
            ):
                return [graph.constant(np.ones(aval.shape), bool)]
            same = simplify(eqn.primitive.name, packed, aval.shape, aval.dtype, graph.exact)
            if same is not None:
                return [same]
            return [graph.node(eqn.primitive, packed, eqn.params, aval.shape, aval.dtype, key)]
        joint = graph.node(eqn.primitive, packed, eqn.params, (), None, key)
        return [
            graph.node("result", (joint,), i, a.shape, a.dtype, i) for i, a in enumerate(results)
        ]

    def _select(self, which: Node, cases: Sequence[Value], aval: Any, packs: bool = False) -> Value:
        if self._small(aval) and not packs:
            split = [self.graph.split(value) for value in (which, *cases)]
            return scalar_rules.pointwise(self.graph, lax.select_n_p, split, aval.dtype)
        packed = [self.graph.pack(case, aval.dtype) for case in cases]
        return self.graph.node(lax.select_n_p, [which, *packed], {}, aval.shape, aval.dtype)

    def _cond(self, eqn: Equation, args: list[Value], exact: Flags) -> Sequence[Value]:
        (which,), branches = nodes_of(args[0]), eqn.params["branches"]
        if which.op == "constant":
            return self.evaluate(branches[int(which.params)], args[1:], exact)
        cases = [self.evaluate(branch, args[1:], exact) for branch in branches]
        avals = _avals(eqn.outvars)
        if self.target.branches:
            # All that the selects choose from comes before their index, and tells it from others.
            cases = [[*map(self._settle, case, avals)] for case in cases]
            key = tuple(node for case in cases for value in case for node in nodes_of(value))
            which = self.graph.node("branch", [which], None, (), which.dtype, key)
        results = []
        for i, aval in enumerate(avals):
            self.graph.exact = bool(exact[i])
            results.append(self._select(which, [case[i] for case in cases], aval))
        return results

    def _loop(
        self,
        body: Any,
        initial: Any,
        avals: Any,
        sequences: Any = (),
        unsplit: Collection[int] = (),
        **options: Any,
    ) -> Any:
        """`unsplit` has the places in the carry that are not to be split."""

        def held(carry: list[Value]) -> list[Value]:
            return [
                self.graph.pack(value, aval.dtype) if i in unsplit else self._settle(value, aval)
                for i, (value, aval) in enumerate(zip(carry, avals, strict=True))
            ]

        def settled(carry: list[Value], items: list[Value]) -> tuple[list[Value], list[Value]]:
            carry, outputs = body(carry, items)
            return held(carry), outputs

        self._depth += 1
        try:
            initial, source = held(initial), self.graph.source
            options |= {"depth": self._depth, "may_split": self.target.shares_loops}
            if self._depth == 1:
                self._settled.clear()
            elif source and source[-1] is not None:
                place = (*map(id, source), self._depth)
                options["settled"] = self._settled.setdefault(place, (source, []))[1]
            return build_loop(self.graph, settled, initial, sequences, **options)
        finally:
            self._depth -= 1

    def _while(self, eqn: Equation, args: list[Value], exact: Flags) -> Sequence[Value]:
        params, avals = eqn.params, _avals(eqn.outvars)
        tests, bodies = params["cond_nconsts"], params["body_nconsts"]
        initial, unsplit = args[tests + bodies :], stacked_results(params["body_jaxpr"])

        def unfinished(carry: list[Value]) -> Node:
            return nodes_of(self.evaluate(params["cond_jaxpr"], args[:tests] + carry)[0])[0]

        def body(carry: list[Value], _: list[Value]) -> tuple[list[Value], list[Value]]:
            (going,), before = nodes_of(carry[0]), carry[1:]
            after = self.evaluate(
                params["body_jaxpr"], args[tests : tests + bodies] + before, exact
            )
            if going.varying:
                cases = enumerate(zip(before, after, avals, strict=True))
                after = [
                    self._select(going, pair, aval, i in unsplit) for i, (*pair, aval) in cases
                ]
            return [unfinished(after), *after], []

        flag = unfinished(initial)
        places = {place + 1 for place in unsplit}
        return self._loop(body, [flag, *initial], [flag, *avals], (), places, length=None)[0][1:]

    def _scan(
        self, eqn: Equation, args: list[Value], exact: Flags, summed: Collection[int]
    ) -> list[Value]:
        (fixed, carried), jaxpr = scan_counts(eqn), eqn.params["jaxpr"]
        avals = list(map(held_as, jaxpr.out_avals))

        def body(carry: list[Value], items: list[Value]) -> tuple[list[Value], list[Value]]:
            results = self.evaluate(jaxpr, args[:fixed] + carry + items, exact)
            outputs = map(self._settle, results[carried:], avals[carried:])
            return results[:carried], [
                self._total(y) if i in summed else y for i, y in enumerate(outputs)
            ]

        first = fixed + carried
        pairs = zip(args[first:], _avals(eqn.invars[first:]), strict=True)
        sequences = [self.graph.pack(xs, aval.dtype) for xs, aval in pairs]
        options = {name: eqn.params[name] for name in ("length", "reverse")}
        last, stacked = self._loop(body, args[fixed:first], avals[:carried], sequences, **options)
        return [*last, *stacked]

    def _unroll(self, eqn: Equation, args: list[Value], exact: Flags) -> Sequence[Value]:
        (fixed, carried), jaxpr = scan_counts(eqn), eqn.params["jaxpr"]
        first, order = fixed + carried, -1 if eqn.params["reverse"] else 1
        pairs = zip(args[first:], _avals(eqn.invars[first:]), strict=True)
        rows = [self._rows(xs, aval) for xs, aval in pairs]
        carry, outputs = args[fixed:first], []
        for step in range(eqn.params["length"])[::order]:
            items = [row[step] for row in rows]
            results = self.evaluate(jaxpr, args[:fixed] + carry + items, exact)
            carry = results[:carried]
            outputs.append(results[carried:])
        avals = map(held_as, jaxpr.out_avals[carried:])
        columns = zip(zip(*outputs[::order], strict=True), avals, strict=True)
        return [*carry, *(self._stacked(ys, aval) for ys, aval in columns)]

    # Scalars need no tracing to be moved, and a gradient unrolls thousands of such sequences.
    def _rows(self, xs: Value, aval: Any) -> list[Value]:
        if not (aval.size and self._small(aval)):
            return self._call(layers, [xs], [aval])
        split = self.graph.split(xs)
        return [split[i, ...] for i in range(len(split))]

    def _stacked(self, rows: Sequence[Value], aval: Any) -> Value:
        if not (aval.size and self._small(aval) and len(rows) * aval.size <= self.largest_split):
            return self._call(_stack, rows, [aval] * len(rows))[0]
        return np.stack([self.graph.split(row) for row in rows])


_type_name = cache(str)  # NumPy is slow to spell one


def _avals(variables: Sequence[Any]) -> list[Any]:
    return [held_as(var.aval) for var in variables]


def _without_minus_zero(total: jax.Array) -> jax.Array:
    return lax.select(total == 0, jnp.zeros_like(total), total)


def _adds_only_zeros(name: str, args: Sequence[Value]) -> bool:
    """XLA drops such an addition, whatever the sign of the other operand."""
    operands = {"add": args, "sub": args[1:]}.get(name, ())
    return any(all(node.equals(0) for node in nodes_of(arg)) for arg in operands)


def layers(xs: jax.Array, axis: int = 0) -> list[jax.Array]:
    """`unstack`, by slices."""
    return [lax.index_in_dim(xs, i, axis, keepdims=False) for i in range(xs.shape[axis])]


def _stack(*rows: jax.Array) -> jax.Array:
    return jnp.stack(rows)
