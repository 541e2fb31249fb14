"""Every built-in system's filters, as C under the sanitisers, against `run`."""

import jax
import numpy as np
import pytest

import jaxekf as jx
from jaxekf.simulation.options import of_filter
from jaxekf.systems import BY_NAME
from tests.export.support import assert_equals_run, exported, needs_gcc, spoilt

pytestmark = [pytest.mark.long, needs_gcc]

# These differ from another system only in their plant or their numbers.
VARIANTS = ("-violated", "-noisy", "-far")
FILTERS = [
    (system, name)
    for system, make in BY_NAME.items()
    if not system.endswith(VARIANTS)
    for experiment in [make()]
    for name, filter in zip(experiment.names, experiment.filters, strict=True)
    if not isinstance(filter, jx.ParticleFilter)
]


@pytest.fixture(scope="module")
def logs():
    """By system, its first steps, and for some the later ones too, where its first fix comes."""

    def log(system):
        experiment = BY_NAME[system]()
        steps = 210 if system == "localisation" else 20
        inputs, times = jax.tree.map(lambda rows: rows[:steps], experiment.timeline[:2])
        short = experiment.replace(steps=steps, inputs=inputs, times=times)
        ys, spacing = jx.simulate(short).measurements, getattr(short.plant, "dt", None) or 1
        times = np.arange(steps) * spacing if times is None else times
        return (
            experiment,
            spoilt(ys, 0.005 if system == "attitude" else np.nanstd(ys)),
            inputs,
            times,
        )

    known = {}
    return lambda system: known.get(system) or known.setdefault(system, log(system))


@pytest.mark.parametrize(("system", "name"), FILTERS)
def test_it_equals_run_with_gaps_outliers_and_faults(system, name, logs, tmp_path):
    experiment, ys, inputs, times = logs(system)
    filter = experiment.filters[experiment.names.index(name)]
    prior = of_filter(experiment.prior, name)
    in_c = exported(tmp_path, filter, prior, ys=ys, inputs=inputs, times=times)
    healthy = jx.run(filter, prior, ys, inputs, times)
    assert healthy.status.ok
    assert_equals_run(in_c(ys, inputs, times), healthy)

    ys = ys.copy()
    ys[15, 0] = np.inf
    failed = jx.run(filter, prior, ys, inputs, times)
    assert failed.status.code == jx.Fault.INFINITE_MEASUREMENT
    assert_equals_run(in_c(ys, inputs, times), failed)
