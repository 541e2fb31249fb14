"""Labels decide what belongs together, whatever the order of rows, columns and named axes."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import jaxekf as jx
from tests.support import STANDARD, close, identity, unit

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("error::UserWarning", "ignore:the rows of .* are out of order"),
]

DAYS = pd.date_range("2025-01-01", periods=4, name="day")
PUSHED, PRIOR = jx.EKF(jx.Model(lambda x, u, t: x + u, identity, 0.01, 1)), jx.Gaussian(0, 0.01)
Y, U = pd.Series([0.0, 1, 3, 6], DAYS), pd.Series([1.0, 2, 3, 4], DAYS)
NOISY = Y + np.array([0.3, -1, 0.5, 2])
WALK = jx.EKF(jx.ContinuousModel(lambda x, u, t: 0 * x, identity, 1, 1))
ORDER = [2, 0, 3, 1]


def test_inputs_sorted_newest_first():
    close(jx.run(PUSHED, PRIOR, Y, U[::-1]).mean[:, 0], [0, 1, 3, 6])


@pytest.mark.parametrize(
    "driver",
    [
        lambda *data: jx.run(PUSHED, PRIOR, *data).mean,
        lambda *data: jx.smooth(PUSHED, PRIOR, *data).mean,
        lambda *data: jx.fit(PUSHED, PRIOR, *data, free="R").values["R"],
        lambda *data: jx.check_consistency(PUSHED, PRIOR, *data).nis,
    ],
    ids=["run", "smooth", "fit", "check_consistency"],
)
def test_shuffled_rows_change_nothing(driver):
    expected, y, u = driver(NOISY.to_numpy(), U.to_numpy()), NOISY.iloc[ORDER], U.iloc[ORDER]
    for data in [
        (NOISY, u),
        (y, U),
        (y, u.to_numpy()),  # plain rows go along with those of ys
        (y, u.to_list()),
        (NOISY.to_numpy(), u),
        (NOISY.reset_index(drop=True), U.reset_index(drop=True).iloc[ORDER]),
        (y.to_xarray(), U[::-1].to_xarray()),
        (NOISY.tz_localize("UTC"), u.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        (y.to_period("D"), U.to_period("D")[::-1]),
        (NOISY, pd.concat([u, pd.Series(9.0, DAYS[:1] - pd.Timedelta("1D"))])),
    ]:
        close(driver(*data), expected, 1e-6)


def test_times_follow_their_rows():
    dates = pd.to_datetime([0, 1, 4, 9], unit="s")
    log = pd.Series([1.0, 2, 0, 3], dates)
    expected, mixed = jx.run(WALK, STANDARD, log.to_numpy(), times=dates).mean, log.iloc[ORDER]
    column = pd.Series([0.0, 1, 4, 9], dates)
    for times in (None, mixed.index, dates, column[::-1], column.to_numpy()[ORDER]):
        out = jx.run(WALK, STANDARD, mixed, times=times)
        close(out.mean, expected)
        assert out.to_pandas().index.equals(dates)


def test_sorting_is_announced():
    with pytest.warns(UserWarning, match="rows of ys are out of order") as seen:
        jx.run(PUSHED, PRIOR, Y[::-1], U)
    assert seen[0].filename == __file__
    with pytest.warns(UserWarning, match="their numbers are out of order"):
        jx.run(PUSHED, PRIOR, Y.set_axis(ORDER), U.to_numpy())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((Y, U.shift(1, "D")), "inputs has no 2025-01-01"),
        ((Y, U.tz_localize("UTC")), "inputs has no 2025-01-01"),
        ((Y, U.iloc[[0, 0, 1, 2]]), "some occur twice"),
        ((Y.to_numpy(), U.shift(1, "D"), DAYS), "inputs and times differ"),
    ],
)
def test_labels_that_differ_are_named(data, message):
    with pytest.raises(ValueError, match=message):
        jx.run(PUSHED, PRIOR, *data)


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, xr.Dataset])
def test_pad_matches_columns(table):
    def make(**columns):
        return table({n: ("k", v) if table is xr.Dataset else v for n, v in columns.items()})

    padded = jx.pad([make(a=[1.0], b=[2.0]), make(b=[4.0, 6.0], a=[3.0, 5.0])])
    close(padded, [[[1, 2], [np.nan] * 2], [[3, 4], [5, 6]]])
    with pytest.raises(ValueError, match=r"sequence 1 has the columns \['a', 'c'\]"):
        jx.pad([make(a=[1.0], b=[2.0]), make(a=[1.0], c=[2.0])])


@pytest.mark.parametrize("dims", [("run", "time", "sensor"), ("plane", "when", "measurement")])
def test_transposed_axes_change_nothing(dims):
    rng, (run, time, _) = np.random.default_rng(0), dims
    ys, us = rng.normal(size=(2, 3, 3, 3))  # no length tells the axes apart
    coords = {run: [*"abc"], time: DAYS[:3].to_numpy()}
    prior = jx.Gaussian(np.zeros(3), 1)
    expected = jx.run(PUSHED, prior, ys, us).mean
    inputs = xr.DataArray(us, coords, (run, time, "force")).isel({run: [2, 0, 1]})
    for order in itertools.permutations(dims):
        out = jx.run(PUSHED, prior, xr.DataArray(ys, coords, dims).transpose(*order), inputs.T)
        close(out.mean, expected)
    assert [*out.to_xarray()["run"]] == [*"abc"]
    one = xr.DataArray(ys[..., 0], coords, (run, time)).rename({run: "run"})
    expected = jx.run(jx.EKF(unit()), STANDARD, ys[..., :1]).mean
    for data in (one, one.T, one.T.to_dataset(name="y")):
        close(jx.run(jx.EKF(unit()), STANDARD, data).mean, expected)


def test_axes_that_cannot_be_told_apart_are_refused():
    with pytest.raises(ValueError, match="do not tell which is which"):
        jx.run(PUSHED, PRIOR, xr.DataArray(np.ones((2, 2, 2)), dims=("time", "a", "b")))


def test_uneven_dates_with_even_steps_get_a_warning():
    log = pd.Series([0.0, 0, 10], pd.to_datetime(["2025-01-01", "2025-01-02", "2025-02-01"]))
    ekf, values = jx.EKF(unit()), log.to_numpy()
    for data in [
        (log,),
        (log.to_period("D"),),
        (values, None, log.index),
        (values, None, [0, 1, 31]),
    ]:
        for driver in (jx.run, jx.smooth):
            with pytest.warns(UserWarning, match="uneven, from .* one step for each row"):
                driver(ekf, STANDARD, *data)
    with pytest.warns(UserWarning, match="its dt apart"):
        jx.run(jx.EKF(jx.ContinuousModel(identity, identity, 1, 1, dt=1)), STANDARD, log)
    jx.run(jx.EKF(unit(Q=lambda x, u, t: 1 + t)), STANDARD, log, times=log.index)
    for even in (
        ["2025-01-01", "2025-02-01", "2025-03-01"],
        pd.bdate_range("2025-01-02", periods=3),
    ):
        jx.run(ekf, STANDARD, log.set_axis(pd.DatetimeIndex(even)))


CENTURIES = pd.DatetimeIndex(["1700", "1990", "2008"]).as_unit("ns")
BRIEF = pd.DatetimeIndex(np.datetime64("2024-01-01", "ns") + np.array([0, 250, 500]))
ZONED = DAYS[:3].tz_localize("Europe/Berlin")
MONTHS = pd.period_range("2024-01", periods=3, freq="M")


@pytest.mark.parametrize(
    ("times", "index", "span"),
    [
        (CENTURIES, CENTURIES, 112_494 * 86400),
        (pl.Series(BRIEF.to_numpy()), BRIEF, 5e-7),
        (
            pl.DataFrame({"t": BRIEF.to_numpy()}).select(pl.col("t").dt.replace_time_zone("UTC")),
            BRIEF.tz_localize("UTC"),
            5e-7,
        ),
        (pd.DataFrame({"t": ZONED}), ZONED, 2 * 86400),
        (xr.DataArray(np.ones(3), {"day": ZONED})["day"], ZONED, 2 * 86400),
        (MONTHS, MONTHS, 60 * 86400),
        (list(MONTHS), MONTHS, 60 * 86400),
    ],
)
def test_awkward_times_are_read_and_come_back(times, index, span):
    out = jx.run(WALK, jx.Gaussian(0, 0), [np.nan] * 3, times=times)
    close(out.cov[-1], [[span]])
    for got in (out.to_pandas().index, out.to_xarray().indexes[out.to_xarray()["mean"].dims[0]]):
        assert [*got] == [*index] and str(getattr(got, "tz", None)) == str(
            getattr(index, "tz", None)
        )


def test_columns_of_two_levels():
    columns = pd.MultiIndex.from_tuples([("gps", "east"), ("gps", "north")])
    log, prior = pd.DataFrame(np.ones((2, 2)), columns=columns), jx.Gaussian([0, 0], 1)
    out = jx.run(jx.EKF(unit()), prior, log, save=("innovation", "innovation_cov"))
    assert [*out.to_xarray()["measurement"].values] == [*columns]
