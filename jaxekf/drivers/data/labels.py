"""The names and index that came with the data."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxekf.core.arguments import frames
from jaxekf.core.arguments.arrays import is_traced
from jaxekf.core.arguments.optional import optional
from jaxekf.drivers.data import alignment
from jaxekf.drivers.data import axes as named_axes


@dataclass(frozen=True, eq=False)
class Labels:
    """As a pytree it is empty, so that labels never reach a trace or keep compiled code apart."""

    index: Any = None
    index_name: Any = "step"
    measurements: tuple[Any, ...] = ()
    runs: Any = None
    zone: Any = None  # of an index of NumPy's dates, which are in UTC

    @classmethod
    def of(cls, ys: Any, times: Any) -> "Labels":
        """The index of `ys`, which is `arranged`, unless it only counts the steps; or the times."""
        index, name = named_axes.labels_of(ys), "step"
        if index is not None and not named_axes.only_counts(index):
            name = index.name or "time"
        elif times is None or is_traced(times):
            index = None
        else:
            index = (
                times.copy() if isinstance(times, (np.ndarray, list)) else frames.lone_column(times)
            )
            name = getattr(index, "name", None) or "time"
        columns = alignment.column_names(ys)
        if not columns and getattr(ys, "name", None) not in (None, "") and np.ndim(ys) == 1:
            columns = [ys.name]
        return cls(index, name, tuple(columns), named_axes.labels_of(ys, "run"))

    def pandas_index(self, steps: int) -> Any:
        """Of one run, or of all runs in turn if each has its own times."""
        pandas = optional("pandas", "export")
        if self.index is None:
            return pandas.RangeIndex(steps, name="step")
        index = frames.as_index(self.index, self.zone)
        return index if index is self.index else index.rename(self.index_name)


jax.tree_util.register_pytree_node(Labels, lambda _: ((), None), lambda *_: Labels())
