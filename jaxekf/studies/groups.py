"""Which filters of a study go through one kernel together. All see the same noise either way.

A kernel for each filter compiles soonest, and serves again when another filter is added. So a small
study simulates the plant by itself, and stores its path for each filter to read. A large one would
wait for that memory. There each kernel simulates the plant, and small filters share one for as long
as their covariances fit the registers.
"""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax

from jaxekf.core.arguments.arrays import cast, working_dtype
from jaxekf.core.modules import changed
from jaxekf.engine.batches.placement import devices
from jaxekf.filters.base import Filter
from jaxekf.filters.imm import IMM
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.options import is_drawn
from jaxekf.simulation.states import States

Group = tuple[int, ...]

# Fewer steps than these, over all runs, take a few milliseconds for each filter.
_STEPS_WORTH_SHARING = 2**19
_MOST_COVARIANCE_ENTRIES = 100


def _covariance_entries(filter: object, states: int) -> float:
    """Infinite for an estimator that carries more than covariances, such as particles."""
    if isinstance(filter, IMM):
        return len(filter.filters) * states**2
    return states**2 if isinstance(filter, Filter) or is_drawn(filter) else float("inf")


def stores_paths(experiment: Experiment, runs: int) -> bool:
    is_small = runs * experiment.steps < _STEPS_WORTH_SHARING and devices()[0].platform == "cpu"
    return is_small and len(experiment.filters) > 1 and experiment.control is None


def grouped(experiment: Experiment, runs: int) -> list[Group]:
    are_apart = stores_paths(experiment, runs) or experiment.control is not None
    most = 0 if are_apart else _MOST_COVARIANCE_ENTRIES
    groups, entries = list[Group](), float("inf")
    for place, filter_entries in enumerate(
        map(_covariance_entries, experiment.filters, experiment.sizes)
    ):
        if entries + filter_entries > most:
            groups, entries = [*groups, ()], 0
        groups[-1], entries = (*groups[-1], place), entries + filter_entries
    return groups


def with_only(experiment: Experiment, group: Sequence[int]) -> Experiment:
    """For the group's trial. No trace of names or of other filters is left, so that filters
    which differ only in their numbers share a kernel.
    """
    names, states = tuple(map(str, range(len(group)))), experiment.facts.states
    filters = tuple(experiment.filters[place] for place in group)
    if len(group) == 1 < len(experiment.filters):  # it must not matter who shares the plant's Q
        filters = jax.tree.map(lambda leaf: leaf.copy() if eqx.is_array(leaf) else leaf, filters)

    def renamed(value: object) -> object:
        if not isinstance(value, Mapping):
            return value
        return {name: value[experiment.names[i]] for name, i in zip(names, group, strict=True)}

    prior = renamed(experiment.prior)
    if working_dtype(prior) != experiment.dtype:  # all priors together decide the study's type
        prior = cast(prior or experiment.prior, experiment.dtype)
    columns = tuple(tuple(range(len(states.columns[place]))) for place in group)
    angles = tuple(states.angles[place] for place in group)
    sensors = tuple(experiment.facts.sensors[place] for place in group)
    return changed(
        experiment,
        filters=filters,
        names=names,
        prior=prior,
        truth=renamed(experiment.truth),
        facts=experiment.facts._replace(states=States((), columns, angles, ()), sensors=sensors),
    )
