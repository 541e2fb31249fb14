"""The header, which is for a person to read."""

from collections.abc import Iterable, Iterator, Sequence

import jax
import numpy as np

from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.status import Fault
from jaxekf.core.version import VERSION
from jaxekf.engine.c.source import type_of
from jaxekf.engine.c.stepper import Stepper, field_for
from jaxekf.export.names import comment, constants_for, in_comment
from jaxekf.export.step import Export
from jaxekf.filters.estimator import model_of


def signatures(export: Export) -> dict[str, str]:
    name, real = export.prefix, f"{export.prefix}_real"
    return {
        "init": f"void {name}_init({name}_state *state)",
        "restart": f"void {name}_restart({name}_state *state)",
        "step": (
            f"int {name}_step({name}_state *state, const {real} *y, const {real} *u,\n"
            f"    {real} t, {real} dt, {name}_estimate *estimate)"
        ),
    }


def _enumeration(title: str, entries: Iterable[tuple[str, int, str]]) -> str:
    rows = [(f"{name} = {value}", note) for name, value, note in entries]
    lines = []
    for place, (entry, note) in enumerate(rows, 1):
        entry = f"    {entry}{',' * (place < len(rows))}"
        aligned = f"{entry:{6 + max(len(row[0]) for row in rows)}}/* {note} */"
        lines.append(aligned if len(aligned) <= 100 else f"{comment(note, '    ')}\n{entry}")
    return "\n".join([comment(title), "enum {", *lines, "};"]) if rows else ""


def _places(title: str, prefix: str, parts: Sequence[tuple[str, int]]) -> str:
    """Constants for where each named part of a vector begins."""
    names, starts = [name for name, _ in parts], np.cumsum([0, *(size for _, size in parts)])
    notes = [in_comment(name) + f", {size} numbers" * (size != 1) for name, size in parts]
    return _enumeration(title, zip(constants_for(prefix, names), starts, notes, strict=False))


def _vectors(export: Export) -> Iterator[str]:
    model, n, name = model_of(export.estimator), len(export.prior.mean), export.prefix
    states = [f"x{i}" for i in range(n)] if model is None else model.names(n)
    yield _places("The states: places in the mean.", f"{name}_X", [(state, 1) for state in states])
    if model is not None and tuple(errors := model.error_names(n)) != tuple(states):
        title = "The components of an error in the state: rows and columns of the covariance."
        yield _places(title, f"{name}_E", [(error, 1) for error in errors])
    if model is not None and model.sensors:
        sensors = [(label, at.stop - at.start) for label, at in model.sensors.slices.items()]
        yield _places("The sensors: where each one's reading begins in y.", f"{name}_Y", sensors)
    inputs = [
        (jax.tree_util.keystr(path, simple=True, separator="."), leaf.size)
        for path, leaf in jax.tree.leaves_with_path(export.log.first_input)
    ]
    yield _places("The inputs: where each begins in u.", f"{name}_U", [i for i in inputs if i[0]])


def _field(export: Export, name: str, shape: Sequence[int], dtype: np.dtype) -> str:
    kind = f"{export.prefix}_real" if dtype == export.dtype else type_of(dtype)
    return f"    {kind} {name}{''.join(f'[{size}]' for size in shape)};"


def _state(export: Export, code: Stepper) -> Iterator[str]:
    name, memory = export.prefix, [f"{k} {field_for(k)}[{n}];" for k, n in code.memory.items()]
    if export.adjustable:
        yield comment(
            f"Numbers that you may change between two steps. {name}_init sets them to the values "
            "that were exported. NaN sets the status, and so does a Q or R that is no covariance. "
            "Other ranges are not checked."
        )
        yield "typedef struct {"
        for number in export.adjustable:
            field = _field(export, number.field, number.value.shape, export.dtype)
            yield f"{field} /* {in_comment(number.path)} */"
        yield f"}} {name}_adjustable;\n"
        memory.append(f"{name}_adjustable seen;")
    yield comment("All that the filter remembers. It holds no pointer, so it can be copied.")
    yield "typedef struct {"
    yield from [f"    {name}_adjustable adjustable;"] * bool(export.adjustable)
    yield from [
        "    struct {",
        *(f"        {line}" for line in memory),
        "    } memory; /* private */",
    ]
    yield f"}} {name}_state;"


def _estimate(export: Export, code: Stepper) -> Iterator[str]:
    name, big = export.prefix, export.prefix.upper()
    yield comment("What one step reports. From a fault on, its real numbers are NaN.")
    yield "typedef struct {"
    yield f"    {name}_real mean[{big}_STATES];"
    yield f"    {name}_real cov[{big}_ERRORS][{big}_ERRORS]; /* NaN if the estimator gives none */"
    yield f"    int status; /* {big}_OK, or the first fault */"
    yield "    int32_t fault_step; /* the step of that fault, counted from 0, or -1 */"
    for saved, field in export.saved_fields.items():
        like = code.results[f"estimate->{field}"]
        declared = _field(export, field, like.shape, like.dtype)
        yield f"{declared} /* this step's {in_comment(saved)} */"
    yield f"}} {name}_estimate;"


def _introduction(export: Export) -> str:
    name, estimator = export.prefix, export.estimator
    transforms = ", ".join(type(transform).__name__ for transform in estimator.transforms)
    title = in_comment(type(estimator).__name__ + f" with {transforms}" * bool(transforms))
    u = "u" if export.log.flat_inputs.size else "NULL"
    return comment(f"""
{name}: {title}, in {type_of(export.dtype)}, from jaxekf {VERSION}.

    {name}_state state;
    {name}_estimate estimate;

    {name}_init(&state);
    for (each measurement y) {{
        if ({name}_step(&state, y, {u}, t, dt, &estimate) == {name.upper()}_OK) {{
            use estimate.mean and estimate.cov
        }}
    }}

Compile {name}.c as C99 or later, and link the math library. Do not use -ffast-math: gaps and
faults rest on NaN. The code has no heap, no recursion and no global state that changes, and every
loop has a bound. Filters with states of their own can run at the same time.""")


def _functions(export: Export) -> Iterator[str]:
    name, big, heads = export.prefix, export.prefix.upper(), signatures(export)
    model = model_of(export.estimator)
    t = "the time of y" if export.log.is_timed else "the number of the step, from 0"
    t += (
        "" if export.log.is_timed or export.counts_steps else ", or the time that the model expects"
    )
    dt = "the time until the next step" + ", which a discrete model ignores" * (
        model is not None and not isinstance(model, ContinuousModel)
    )
    u = f"{big}_INPUTS numbers, for h now and for f until the next step"
    yield comment("Start from the prior, which is the state at the first measurement.")
    yield f"{heads['init']};\n"
    yield comment("Start again, as after a fault, but keep any numbers that were adjusted.")
    yield f"{heads['restart']};\n"
    yield comment(f"""
Take in one measurement, report the estimate and predict the next step. Returns the status.

  y   {big}_MEASUREMENTS numbers, with NAN for each that is missing
  u   {u if export.log.flat_inputs.size else "not read, and may be NULL"}
  t   {t}
  dt  {dt}""")
    yield f"{heads['step']};\n"
    yield comment(
        f"In {name}_test.c: replays {len(export.log.ys)} steps, and compares them with Python's "
        "results. Returns 0 if all agree, and otherwise the first that does not, counted from 1."
    )
    yield f"int {name}_self_test(void);"


def header(export: Export, code: Stepper) -> str:
    big, log = export.prefix.upper(), export.log
    sizes = [
        (f"{big}_STATES", len(export.prior.mean), "numbers in the mean"),
        (f"{big}_ERRORS", len(export.prior.cov), "rows of the covariance"),
        (f"{big}_MEASUREMENTS", log.ys.shape[1], "numbers in y"),
        (f"{big}_INPUTS", log.flat_inputs.shape[1], "numbers in u"),
    ]
    faults = [(f"{big}_{fault.name}", fault.value, in_comment(fault.message)) for fault in Fault]
    sections = [
        _introduction(export),
        f"#ifndef JAXEKF_{export.prefix}_H\n#define JAXEKF_{export.prefix}_H",
        "#include <stdbool.h>\n#include <stdint.h>",
        '#ifdef __cplusplus\nextern "C" {\n#endif',
        f"typedef {type_of(export.dtype)} {export.prefix}_real;",
        _enumeration("The sizes.", sizes),
        *_vectors(export),
        "\n".join(_estimate(export, code)),
        "\n".join(_state(export, code)),
        "\n".join(_functions(export)),
        _enumeration("The status, as in Python, where most remedies are applied.", faults),
        "#ifdef __cplusplus\n}\n#endif",
        "#endif\n",
    ]
    return "\n\n".join(filter(None, sections))
