"""Dates, data frames and labelled results."""

import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import jaxekf as jx
from tests.support import STANDARD, close, identity, unit

pytestmark = pytest.mark.filterwarnings("ignore:the times are uneven")

SPANS = pd.to_timedelta([0, 100, 100, 2100], unit="ms")
DATES = pd.Timestamp("2024-03-31 00:59:59") + SPANS
# The clocks there jump by an hour within these two seconds.
LOCAL = DATES.tz_localize("UTC").tz_convert("Europe/Berlin")
WALK = jx.EKF(jx.ContinuousModel(lambda x, u, t: 0 * x, identity, 1, 1))
PAIR, PRIOR = jx.EKF(unit(state_names=("east", "=north"))), jx.Gaussian([0, 0], 1)
YS = np.array([[1, 2], [np.nan, 3], [2.5, 1], [3, 0]])


@pytest.mark.parametrize(
    "times",
    [
        DATES,
        LOCAL,
        SPANS,
        DATES.to_numpy(),
        pd.Series(LOCAL),
        list(LOCAL),
        [date.to_pydatetime().astimezone(ZoneInfo("Europe/Berlin")) for date in LOCAL],
        list(SPANS.to_pytimedelta()),
        pl.Series(DATES.to_numpy()).dt.replace_time_zone("UTC"),
        pl.Series(SPANS.to_numpy()),
        xr.DataArray(DATES),
    ],
    ids=lambda times: type(times).__name__,
)
def test_dates_and_durations_are_read_in_seconds(times):
    out = jx.run(WALK, STANDARD, [np.nan] * 4, times=times)
    close(out.cov[:, 0, 0], [1, 1.1, 1.1, 3.1])
    index = out.to_pandas().index
    assert (index[-1] - index[0]).total_seconds() == 2.1
    assert out.to_xarray()["mean"].dims == ("time", "state")


def test_other_uses_of_dates():
    days = [datetime.date(2024, 2, 28), datetime.date(2024, 3, 1)]
    close(jx.pad([days, DATES[:1]]), [[0, 2 * 86400], [0, np.nan]])
    assert jx.ContinuousModel(identity, identity, 1, 1, dt=SPANS[1]).dt == 0.1
    with pytest.raises(ValueError, match="mixes times with a time zone"):
        jx.run(WALK, STANDARD, [1, 1], times=[DATES[0], LOCAL[1]])
    with pytest.raises(TypeError, match="lone date"):
        WALK.step(None, 1, t=DATES[0])


@pytest.mark.parametrize(
    "ys",
    [
        pd.DataFrame(YS, columns=["a", "b"]),
        pd.DataFrame({"a": ["1", "", " 2.5", "3e0"], "b": [Decimal(2), 3, 1, 0]}),
        pd.DataFrame({"a": pd.array([1, None, 2.5, 3], "Float64"), "b": [2, 3, 1, 0]}),
        pl.DataFrame({"a": ["1", None, "2.5", "3"], "b": [2, 3, 1, 0]}),
        xr.Dataset({"a": ("k", YS[:, 0]), "b": ("k", YS[:, 1])}),
        xr.DataArray(YS, {"sensor": ["a", "b"]}, ("k", "sensor")),
    ],
)
def test_tables_are_read_with_their_names(ys):
    out = jx.run(PAIR, PRIOR, ys, save=("mean", "innovation"))
    close(out.mean, jx.run(PAIR, PRIOR, YS, save=("mean", "innovation")).mean)
    assert [*out.to_pandas()] == ["east", "=north", "innovation[a]", "innovation[b]"]


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    ("column", "message"),
    [(DATES.to_numpy(), "holds dates or durations"), (["1", "ok", "2", "3"], "holds 'ok'")],
)
def test_a_column_of_dates_or_text_is_named(table, column, message):
    with pytest.raises(TypeError, match=f"ys must .* column 'when', which {message}"):
        jx.run(PAIR, PRIOR, table({"a": YS[:, 0], "when": column}))


def test_results_keep_the_index():
    frame = pd.DataFrame(YS, LOCAL.rename("when"), ["a", "b"])
    out = jx.run(PAIR, PRIOR, frame)
    table, labelled = out.to_pandas(), out.to_xarray()
    pd.testing.assert_index_equal(table.index, frame.index)
    close(table[["east", "=north"]], out.mean)
    close(table["cov[east, east]"], out.cov[:, 0, 0])
    pd.testing.assert_index_equal(labelled.indexes["when"], frame.index)
    close(labelled["cov"].sel(state="=north", other_state="=north"), out.cov[:, 1, 1])
    # The labels are no part of the pytree, so results of other logs still match it.
    assert jax.tree.structure(out) == jax.tree.structure(jx.run(PAIR, PRIOR, YS))
    assert repr(out).splitlines() == [
        "Result",
        "  status: ok",
        "  states: east, =north",
        "  mean: (4, 2)",
        "  cov: (4, 2, 2)",
        f"  log_likelihood: {out.log_likelihood:.7g}",
    ]


def test_a_batch_with_its_own_times():
    times = np.array([[0, 1, 2, 3], [0, 2, 4, 9.0]])
    out = jx.run(PAIR, PRIOR, np.stack([YS, 2 * YS]), times=times, save=("mean", "final"))
    close(out.to_pandas().loc[(1, 9.0)], out.mean[1, 3])
    close(out.to_xarray()["time"], times)
    close(out.to_xarray()["final_mean"], out.mean[:, 3])
