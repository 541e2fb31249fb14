"""Ready-made experiments: the papers' and the classics. Each can be passed to `monte_carlo`."""

from collections.abc import Callable
from functools import partial

from jaxekf.simulation.experiment import Experiment
from jaxekf.systems.attitude import attitude
from jaxekf.systems.drug import drug
from jaxekf.systems.growth import growth
from jaxekf.systems.localisation import localisation
from jaxekf.systems.lotka_volterra import lotka_volterra
from jaxekf.systems.manoeuvre import manoeuvre
from jaxekf.systems.navigation import navigation
from jaxekf.systems.oscillator import oscillator
from jaxekf.systems.pendulum import pendulum
from jaxekf.systems.phase_tracker import phase_tracker
from jaxekf.systems.reactor import reactor
from jaxekf.systems.vehicle import vehicle

# The names that the command line knows.
BY_NAME: dict[str, Callable[[], Experiment]] = {
    "drug": drug,
    "drug-violated": partial(drug, "violated"),
    "drug-drifting": partial(drug, "violated", drifting_rates=True),
    "lotka-volterra": lotka_volterra,
    "lotka-volterra-violated": partial(lotka_volterra, "violated"),
    "vehicle": vehicle,
    "vehicle-d2": partial(vehicle, "D2"),
    "pendulum": pendulum,
    "reactor": reactor,
    "phase-tracker": phase_tracker,
    "oscillator": oscillator,
    "oscillator-noisy": partial(oscillator, "noisy"),
    "oscillator-far": partial(oscillator, "far"),
    "oscillator-continuous": partial(oscillator, continuous=True),
    "oscillator-continuous-noisy": partial(oscillator, "noisy", continuous=True),
    "oscillator-continuous-far": partial(oscillator, "far", continuous=True),
    "growth": growth,
    "manoeuvre": manoeuvre,
    "attitude": attitude,
    "navigation": navigation,
    "localisation": localisation,
}

__all__ = [
    "BY_NAME",
    "attitude",
    "drug",
    "growth",
    "localisation",
    "lotka_volterra",
    "manoeuvre",
    "navigation",
    "oscillator",
    "pendulum",
    "phase_tracker",
    "reactor",
    "vehicle",
]
