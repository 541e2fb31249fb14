"""The source file: the engine's code, inside the functions that the header declares."""

from collections.abc import Iterator

import numpy as np

from jaxekf.engine.c.source import literal, wrapped
from jaxekf.engine.c.stepper import Stepper
from jaxekf.export.header import signatures
from jaxekf.export.step import Export

_PREAMBLE = """
#include <math.h>
#include <string.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Gaps and faults rest on NaN. Compile this file without -ffast-math or -ffinite-math-only."
#endif"""


def initialiser(array: np.ndarray) -> str:
    return f"{{{', '.join(map(initialiser, array))}}}" if array.ndim else literal(array)


def _function(head: str, *parts: str) -> str:
    return "\n".join([head, "{", *filter(None, parts), "}"])


def _functions(export: Export, code: Stepper) -> Iterator[str]:
    name, heads = export.prefix, signatures(export)
    defaults = derive = refresh = ""
    if export.adjustable:
        values = ", ".join(initialiser(number.value) for number in export.adjustable)
        defaults = wrapped(f"static const {name}_adjustable exported = {{{values}}};", 1)
        defaults += "\n    state->adjustable = exported;"
        derive = "    derive(state);"
        differs = "memcmp(&state->memory.seen, &state->adjustable, sizeof state->adjustable) != 0"
        refresh = f"    if ({differs}) {{\n    {derive}\n    }}"
        yield "/* What depends on the adjustable numbers alone. */\n" + _function(
            f"static void derive({name}_state *state)",
            code.derive,
            "    state->memory.seen = state->adjustable;",
        )
    yield _function(heads["restart"], derive, code.start)
    yield _function(heads["init"], defaults, f"    {name}_restart(state);")
    unread = "    (void)y, (void)u, (void)t, (void)dt;"
    yield _function(heads["step"], unread, refresh, code.step, "    return estimate->status;")


def source(export: Export, code: Stepper) -> str:
    sections = [f'#include "{export.prefix}.h"\n{_PREAMBLE}', code.definitions]
    return "\n\n".join(filter(None, [*sections, *_functions(export, code)])) + "\n"
