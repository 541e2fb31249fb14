"""Extended Kalman filters with constraints and fading, and Monte Carlo studies of them."""

from jaxekf import plots, spaces, systems
from jaxekf.analysis.consistency import Consistency, check_consistency
from jaxekf.analysis.cramer_rao import CramerRao, cramer_rao
from jaxekf.analysis.explain import Explanation, explain
from jaxekf.analysis.fitting.fit import Fit, fit
from jaxekf.analysis.fitting.tune import Tuning, tune
from jaxekf.analysis.observability import Observability, observability
from jaxekf.analysis.stability.maps import (
    StabilityLimit,
    StabilityMap,
    stability_limit,
    stability_map,
)
from jaxekf.analysis.stability.report import StabilityReport, stability
from jaxekf.analysis.stability.tails.likeliest import Failure
from jaxekf.analysis.stability.tails.probability import tail_probability
from jaxekf.analysis.stability.tails.result import Tail, Tails
from jaxekf.core.gaussian import Belief, Gaussian
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.model import Model
from jaxekf.core.models.sensors import Sensor
from jaxekf.core.models.stationary import Stationary
from jaxekf.core.status import Fault, Status
from jaxekf.core.version import VERSION as __version__  # noqa: F401
from jaxekf.drivers.dataset import pad
from jaxekf.drivers.forecast import forecast
from jaxekf.drivers.hindsight import MostProbable, Smoother
from jaxekf.drivers.live import Live
from jaxekf.drivers.most_probable import most_probable
from jaxekf.drivers.result import Result
from jaxekf.drivers.run import run
from jaxekf.drivers.smooth import smooth
from jaxekf.engine.cpu.folders import cache_kernels
from jaxekf.export.to_c import to_c
from jaxekf.filters.base import Filter
from jaxekf.filters.estimator import Estimator
from jaxekf.filters.extended import EKF, OneStepEKF
from jaxekf.filters.horizon.estimator import MHE
from jaxekf.filters.imm import IMM
from jaxekf.filters.kalman_bucy import KalmanBucy
from jaxekf.filters.particle import ParticleFilter
from jaxekf.filters.record import FilterState, StepInfo
from jaxekf.filters.unscented import UKF
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.replay import Replay
from jaxekf.simulation.sensors import Dropout
from jaxekf.simulation.simulate import Simulation, simulate
from jaxekf.studies.monte_carlo import Interrupted, monte_carlo
from jaxekf.studies.statistics.intervals import Estimate
from jaxekf.studies.statistics.of_filter import Statistics
from jaxekf.studies.statistics.of_sensor import SensorStatistics
from jaxekf.studies.statistics.sensitivity import Sensitivity
from jaxekf.studies.study import Study, load
from jaxekf.studies.sweep import Sweep, sweep
from jaxekf.transforms.base import Step, Transform
from jaxekf.transforms.constraints.kinds import (
    Bounds,
    Equality,
    Inequality,
    LinearEquality,
    LinearInequality,
)
from jaxekf.transforms.constraints.multiple_projection import MultipleProjection
from jaxekf.transforms.constraints.project import Project
from jaxekf.transforms.constraints.truncate import Truncate
from jaxekf.transforms.fading.adaptive import AdaptiveFade
from jaxekf.transforms.fading.fade import Fade
from jaxekf.transforms.fading.rules import (
    ChiSquareTriggered,
    Evidence,
    FadingRule,
    StrongTracking,
    TraceMatching,
    Xia,
)
from jaxekf.transforms.gate import Gate
from jaxekf.transforms.robust.adaptive_noise import AdaptiveNoise
from jaxekf.transforms.robust.heavy_tails import Huber, StudentT

__all__ = [
    "EKF",
    "IMM",
    "MHE",
    "UKF",
    "AdaptiveFade",
    "AdaptiveNoise",
    "Belief",
    "Bounds",
    "ChiSquareTriggered",
    "Consistency",
    "ContinuousModel",
    "CramerRao",
    "Dropout",
    "Equality",
    "Estimate",
    "Estimator",
    "Evidence",
    "Experiment",
    "Explanation",
    "Fade",
    "FadingRule",
    "Failure",
    "Fault",
    "Filter",
    "FilterState",
    "Fit",
    "Gate",
    "Gaussian",
    "Huber",
    "Inequality",
    "Interrupted",
    "KalmanBucy",
    "LinearEquality",
    "LinearInequality",
    "Live",
    "Model",
    "MostProbable",
    "MultipleProjection",
    "Observability",
    "OneStepEKF",
    "ParticleFilter",
    "Project",
    "Replay",
    "Result",
    "Sensitivity",
    "Sensor",
    "SensorStatistics",
    "Simulation",
    "Smoother",
    "StabilityLimit",
    "StabilityMap",
    "StabilityReport",
    "Stationary",
    "Statistics",
    "Status",
    "Step",
    "StepInfo",
    "StrongTracking",
    "StudentT",
    "Study",
    "Sweep",
    "Tail",
    "Tails",
    "TraceMatching",
    "Transform",
    "Truncate",
    "Tuning",
    "Xia",
    "cache_kernels",
    "check_consistency",
    "cramer_rao",
    "explain",
    "fit",
    "forecast",
    "load",
    "monte_carlo",
    "most_probable",
    "observability",
    "pad",
    "plots",
    "run",
    "simulate",
    "smooth",
    "spaces",
    "stability",
    "stability_limit",
    "stability_map",
    "sweep",
    "systems",
    "tail_probability",
    "to_c",
    "tune",
]
