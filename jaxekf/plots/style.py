"""What all pictures share."""

from typing import Any

from jaxekf.core.arguments.optional import optional
from jaxekf.tables import printable

Axes = Any

# Okabe and Ito's colours suit colour-blind readers, and the dashes survive printing in grey.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
SIZE = (6.0, 3.6)


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        ax = optional("matplotlib.pyplot", "plot").subplots(figsize=SIZE, layout="constrained")[1]
    return ax


def colour(place: int) -> str:
    return _COLOURS[place % len(_COLOURS)]


def line(place: int) -> dict[str, Any]:
    return {"color": colour(place), "linestyle": _DASHES[place % len(_DASHES)], "linewidth": 1.2}


def band(
    ax: Axes, x: Any, low: Any, high: Any, shade: str, opacity: float = 0.2, **options: Any
) -> None:
    ax.fill_between(x, low, high, color=shade, alpha=opacity, linewidth=0, **options)


def text(name: Any) -> str:
    """A user's name, kept from being read as mathematics or hidden for a leading underscore."""
    shown = printable(name).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def finish(ax: Axes, xlabel: str, ylabel: str, columns: int = 3) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.margins(x=0)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:  # above the axes, where it covers no data
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            frameon=False,
            fontsize="small",
            columnspacing=1.2,
        )
    return ax
