"""Write docs/api.md from the docstrings: python docs/make_reference.py."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxekf as jx

# Methods that the drivers and the studies use, and that are no part of the public interface.
_INTERNAL = {
    *("advance", "start", "estimate", "after", "healthy", "uses", "tables", "correct", "rows"),
    *("clip", "check_same_experiment", "with_fingerprint", "with_one_filter", "in_working_type"),
    *(
        "without",
        "about_plant",
        "for_run",
        "with_parts",
        "steps_of",
        "steering",
        "sizes",
        "chances",
        "blank",
    ),
    *("linearize_output", "linearize_transition", "transition", "disturbed", "from_time"),
    *("transitions", "motion", "control", "measurement_noise", "constant_noises_are_valid"),
    *("take_in", "move_on", "settle", "joined", "for_errors_of", "in_flat_spaces"),
    *("error_names", "states", "outputs", "dim", "measurement_dim", "present", "residual"),
    *("checked_point", "checked_prior", "away_from", "lift", "project", "carry", "transport"),
    *("turn", "whole", "step_names", "leading", "check", "dim_for", "is_like", "is_flat"),
    *("angle_indices", "tidy", "size"),
    *("quick", "in_factored_form", "check_sizes", "draws_noise", "labelled"),
}


def _signature(function: Any) -> str:
    signature = inspect.signature(function)
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name not in ("self", "cls")
    ]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def _prose(text: str) -> str:
    """Markdown: the entries under Args and Attributes become a list, and examples are fenced."""
    lines, listing = [], False
    prose, _, example = inspect.cleandoc(text).partition(">>>")
    for line in prose.splitlines():
        if line in ("Args:", "Attributes:"):
            listing = True
        elif listing and line.startswith(" " * 8):
            lines[-1] += " " + line.strip()
        elif listing and line.strip():
            names, _, meaning = line.strip().partition(":")
            lines.append(f"- `{names}`:{meaning}")
        else:
            lines.append(line)
    return "\n".join(lines).strip() + (f"\n\n```pycon\n>>>{example}\n```" if example else "")


def _members(kind: type) -> Iterator[str]:
    """Its own, and those of bases that have no entry themselves."""
    owners = [kind] + [
        base
        for base in kind.__mro__[1:]
        if base.__module__.startswith(("jaxekf.core", "jaxekf.tables", "jaxekf.filters.estimator"))
        and base.__name__ not in jx.__all__
        and (kind is jx.Filter or not issubclass(kind, jx.Filter))
    ]
    for name in dict.fromkeys(name for owner in owners for name in vars(owner)):
        member = inspect.getattr_static(kind, name)
        is_value = isinstance(member, property) or type(member).__name__ == "cached_property"
        documented = getattr(member, "fget", getattr(member, "func", getattr(kind, name, None)))
        if name.startswith("_") or name in _INTERNAL or not inspect.isroutine(documented):
            continue
        if documented.__doc__ or not name.startswith(
            ("wrap_", "process_", "output", "names", "drift")
        ):
            head = name if is_value else name + _signature(documented)
            yield f"**`{head}`** {_prose(documented.__doc__ or '')}".strip()


def _entry(title: str, item: Any) -> Iterator[str]:
    yield f"### {title}"
    if inspect.isfunction(item):
        yield f"`{title}{_signature(item)}`"
    elif (
        issubclass(item, (jx.Filter, jx.Transform, jx.FadingRule))
        or "Args:" in (item.__doc__ or "")
        or item.__module__.endswith("constraints.kinds")
    ):
        yield f"`{title}{_signature(item.__init__)}`"
    yield _prose(item.__doc__)
    if inspect.isclass(item):
        yield from _members(item)


def reference() -> str:
    groups: dict[str, dict[str, Any]] = {
        layer: {}
        for layer in (
            "core",
            "filters",
            "transforms",
            "drivers",
            "simulation",
            "studies",
            "analysis",
            "systems",
            "plots",
        )
    }
    for prefix, module in (
        ("", jx),
        ("systems.", jx.systems),
        ("plots.", jx.plots),
        ("spaces.", jx.spaces),
    ):
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.isclass(item) or inspect.isfunction(item):
                groups[item.__module__.split(".")[1]][prefix + name] = item
    parts = ["# API reference", "Generated from the docstrings by `docs/make_reference.py`."]
    for layer, items in groups.items():
        parts.append(f"## {layer.capitalize()}")
        parts.extend(part for title, item in items.items() for part in _entry(title, item))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), encoding="utf-8")
