"""How a study's runs are made: in groups of filters, a round ahead, and tallied in blocks."""

import threading

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxekf as jx
from jaxekf.studies import attempts, groups
from jaxekf.studies.bins import bin_of, norm_of
from jaxekf.studies.statistics.condense import _worst
from tests.support import STANDARD, identity

MODEL = jx.Model(lambda x, u, t: 0.93 * x, identity, 1, 1)


def tuned(q):
    return jx.EKF(jx.Model(MODEL.f, MODEL.h, q, 1))


FILTERS = {"right": jx.EKF(MODEL), "stiff": tuned(0.1), "loose": tuned(9)}


def study(filters=FILTERS, **options):
    return jx.monte_carlo(MODEL, filters, STANDARD, **{"steps": 7, "runs": 100} | options)


def test_a_further_filter_compiles_alone_and_other_numbers_compile_nothing(compilations):
    study({"right": FILTERS["right"], "stiff": FILTERS["stiff"]})
    with compilations() as seen:
        study({"other name": tuned(3)} | FILTERS)
        assert not seen
        study(FILTERS | {"faded": jx.EKF(MODEL, jx.Fade(1.1))})
    assert len(seen) == 1


def test_groups_change_no_figure(monkeypatch):
    filters = FILTERS | {"sharp": jx.EKF(jx.Model(MODEL.f, MODEL.h, 1, 1e-22))}  # raises alarms
    apart = study(filters, quantiles=True, keep_runs=True)
    monkeypatch.setattr(groups, "_STEPS_WORTH_SHARING", 0)
    monkeypatch.setattr(groups, "_MOST_COVARIANCE_ENTRIES", 2)
    assert groups.grouped(apart.experiment, 100) == [(0, 1), (2, 3)]
    together = study(filters, quantiles=True, keep_runs=True)
    assert together["sharp"].completed == 100 == together["sharp"].count.min()
    for name, array in apart._totals.items():
        np.testing.assert_allclose(together._totals[name], array, 1e-9, 1e-9, err_msg=name)
    counts = apart._totals["histogram/3/error"][:, 1]
    assert counts.sum() == 100 * 7 * 2  # each step of a run that was made twice counts once


def test_every_group_keeps_the_type_of_the_whole_study():
    narrow = jx.Gaussian(np.zeros(1, "float32"), np.ones((1, 1), "float32"))
    filters, priors = {"a": FILTERS["right"], "b": FILTERS["right"]}, {"a": narrow, "b": STANDARD}
    mixed = jx.monte_carlo(MODEL, filters, priors, steps=7, runs=100, x0=STANDARD)
    for name in filters:
        np.testing.assert_allclose(mixed[name].rmse, study()["right"].rmse, 1e-13)


def test_the_next_round_is_under_way_and_is_left_out_when_until_is_met(monkeypatch):
    second, tally = threading.Event(), attempts.Attempts.tally

    def noted(self, runs, device):
        if runs.start == 50:
            second.set()
        return tally(self, runs, device)

    expected = study(runs=50)
    monkeypatch.setattr(attempts.Attempts, "tally", noted)
    stopped = study(runs=500, chunk=50, until=lambda _: second.wait(60))
    assert stopped.runs == 50
    assert_array_equal(stopped["loose"].rmse, expected["loose"].rmse)


@pytest.mark.parametrize("runs", [3, 64, 5000])
def test_the_worst_runs_are_those_of_a_full_sort(runs):
    rng = np.random.default_rng(runs)
    scores = np.stack(
        [rng.normal(size=runs), rng.choice([np.inf, 1, -np.inf], runs), np.zeros(runs)]
    )
    for got, own in zip(_worst(np, 7.0 + np.arange(runs), scores), scores, strict=True):
        order = np.argsort(-own, kind="stable")[:16]
        assert_array_equal(got[: len(order)], np.stack([7 + order, own[order]], 1))


def test_float32_has_the_bins_of_float64():
    values = np.float32([0, 1e-30, -0.7, 1, 3e38, np.inf, np.nan])
    expected = np.where(values == values, np.abs(values.astype(float)).view(np.int64) >> 47, -1)
    assert_array_equal(jax.jit(bin_of)(values, True), expected)
    norms = jax.jit(jax.vmap(norm_of))(np.float32([[3e30, 4e30], [3e-30, 4e-30], [3, 4]]))
    np.testing.assert_allclose(norms, [5e30, 5e-30, 5], 1e-6)
