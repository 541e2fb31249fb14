"""Every estimator, transform and space that the laws are tried on. A new one joins by a line.

A keyword names a law that a line is exempt from, and gives the reason, which the manual has too.
"""

import numpy as np

import jaxekf as jx
from jaxekf import spaces
from tests.laws import worlds

BY_ROW = "it acts once in each row, as the manual says"
TRACES = "it takes traces, as the manual says"
INFLATES = "it inflates P on purpose"
CONSTRAINS = "the truth does not meet the constraint"
SWITCHES, RATES = [[0.9, 0.1], [0.3, 0.7]], [[0, 0.2], [0.6, 0]]


class Line:
    """`make` takes a `Problem` or a `World`. `tolerance` is in standard deviations.

    `leak` is the share by which the information on a wide turn that nothing sees may change.
    """

    def __init__(self, make, driver=jx.run, tolerance=1e-6, leak=0.02, **exempt):
        self.make, self.driver, self.tolerance, self.exempt = make, driver, tolerance, exempt
        self.leak = leak


def ekf(transform, **exempt):
    return Line(lambda p: jx.EKF(p.model(), transform(p)), **exempt)


def fading(rule, **exempt):
    return ekf(
        lambda p: jx.AdaptiveFade(rule),
        two_rows=BY_ROW,
        empty_row=BY_ROW,
        unseen=INFLATES,
        own_data=INFLATES,
        **exempt,
    )


def constraint(kind):
    return ekf(lambda p: kind(p.limits), two_rows=BY_ROW, empty_row=BY_ROW, own_data=CONSTRAINS)


def imm(models, **switching):
    return jx.IMM([jx.EKF(models(agility)) for agility in (0.7, 1.5)], **switching)


ESTIMATORS = {
    "EKF": Line(lambda p: jx.EKF(p.model())),
    "smoothed EKF": Line(lambda p: jx.EKF(p.model(), iterations=2), jx.smooth),
    "OneStepEKF": Line(lambda p: jx.OneStepEKF(p.model())),
    "UKF": Line(lambda p: jx.UKF(p.model())),
    "KalmanBucy": Line(
        lambda p: jx.KalmanBucy(p.continuous()),
        two_rows="a row is a signal held in time",
        empty_row="a row is a signal held in time",
        own_data="R is a density",
    ),
    "IMM": Line(
        lambda p: imm(p.continuous, rates=RATES),
        empty_row="it mixes in each row, as the manual says",
    ),
    "ParticleFilter": Line(lambda p: jx.ParticleFilter(p.model(), 10_000), tolerance=0.3),
    "regularised": Line(
        lambda p: jx.ParticleFilter(p.model(), 10_000, regularise=True), tolerance=0.3
    ),
    "MHE": Line(lambda p: jx.MHE(p.model(), 3)),
    "constrained MHE": Line(
        lambda p: jx.MHE(p.model(), 3, constraint=p.limits),
        two_rows=BY_ROW,
        empty_row=BY_ROW,
        own_data=CONSTRAINS,
    ),
    "Smoother": Line(
        lambda p: jx.Smoother(jx.EKF(p.model())), lambda s, *data: jx.smooth(s.filter, *data)
    ),
    "MostProbable": Line(
        lambda p: jx.MostProbable(p.model()), lambda s, *data: jx.most_probable(s.model, *data)
    ),
    "Gate": ekf(lambda p: jx.Gate(0.9999)),
    "Huber": ekf(
        lambda p: jx.Huber(), two_rows=BY_ROW, component_order="it whitens one row of R at a time"
    ),
    "StudentT": ekf(lambda p: jx.StudentT(), two_rows=BY_ROW),
    "AdaptiveNoise": ekf(lambda p: jx.AdaptiveNoise(strength=10), two_rows=BY_ROW),
    "Fade": ekf(
        lambda p: jx.Fade(1.05),
        two_rows=BY_ROW,
        empty_row=BY_ROW,
        unseen=INFLATES,
        own_data=INFLATES,
    ),
    "ChiSquareTriggered": fading(jx.ChiSquareTriggered(probability=0.8)),
    "TraceMatching": fading(jx.TraceMatching(), units=TRACES),
    "StrongTracking": fading(jx.StrongTracking(), units=TRACES),
    "Xia": fading(jx.Xia(), units=TRACES),
    "Project": constraint(jx.Project),
    "Truncate": constraint(jx.Truncate),
    "MultipleProjection": constraint(jx.MultipleProjection),
}

SPACES = {
    "Rotation": worlds.attitude(spaces.Rotation()),
    "Pose2": worlds.pose(spaces.Pose2()),
    "Product": worlds.attitude(spaces.Product(spaces.Rotation())),
    "Custom": worlds.pose(
        spaces.Custom(spaces.Pose2().plus, spaces.Pose2().minus, 3, carry="world")
    ),
}

# Each is tried in the spaces that are listed.
IN_SPACES = {
    "EKF": (Line(lambda w: jx.EKF(w.model())), [*SPACES]),
    "smoothed EKF": (Line(lambda w: jx.EKF(w.model(), iterations=3), jx.smooth), ["Pose2"]),
    "OneStepEKF": (Line(lambda w: jx.OneStepEKF(w.model())), ["Rotation"]),
    "UKF": (Line(lambda w: jx.UKF(w.model()), leak=0.15), ["Rotation", "Pose2"]),
    "IMM": (Line(lambda w: imm(w.model, transition=np.array(SWITCHES))), ["Rotation"]),
    "ParticleFilter": (
        Line(lambda w: jx.ParticleFilter(w.model(), 2000), unseen_turn="its samples thin out"),
        ["Rotation"],
    ),
    "MHE": (Line(lambda w: jx.MHE(w.model(), 3)), ["Rotation"]),
    "Gate and Huber": (
        Line(lambda w: jx.EKF(w.model(), jx.Gate(0.9999), jx.Huber())),
        ["Rotation"],
    ),
}
