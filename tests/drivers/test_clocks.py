"""Sensors on their own clocks, as logs and live, against batch least squares."""

import copy
import datetime
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy.linalg import block_diag

import jaxekf as jx
from jaxekf.drivers.dataset import prepare
from tests.support import STANDARD, all_close, close, data_file, identity, random_cov, unit

pytestmark = pytest.mark.long

ROWS = {"gps": np.array([[1.0, 0], [0.5, 1]]), "log": np.array([[0.0, 1]])}
FUNCTIONS = {name: (lambda x, u, t, H=H: H @ x) for name, H in ROWS.items()}
START = pd.Timestamp("2025-03-30 00:59:58", tz="UTC")


def pushed(x, u, t):
    return jnp.array([x[1], u[0]])


def problem(seed):
    """A pushed mass, and readings and inputs on a coarse grid, so that many times are equal."""
    rng = np.random.default_rng(seed)
    noises = {name: random_cov(rng, len(H)) for name, H in ROWS.items()}
    sensors = {name: jx.Sensor(FUNCTIONS[name], R) for name, R in noises.items()}
    model = jx.ContinuousModel(pushed, sensors, rng.uniform(0.5, 2, 2))
    stamps = {"gps": np.append(rng.integers(0, 9, 5), 0) / 4, "log": rng.integers(0, 9, 7) / 4}
    logs = {n: pd.DataFrame(rng.normal(size=(len(t), len(ROWS[n]))), t) for n, t in stamps.items()}
    inputs = pd.DataFrame(rng.normal(size=(3, 1)), [1.1, 0.0, 0.5])
    return jx.EKF(model), jx.Gaussian(rng.normal(size=2), random_cov(rng, 2)), logs, inputs


def least_squares(ekf, prior, logs, inputs, extra=()):
    """The mean and covariance at each distinct time, from all readings at once."""
    times = np.unique(np.concatenate([*(log.index for log in (*logs.values(), inputs)), extra]))
    at, (a, b) = np.eye(2 * len(times)).reshape(len(times), 2, -1), ekf.model.Q
    terms = [(at[0], prior.mean, prior.cov)]
    for k, dt in enumerate(np.diff(times)):
        u = inputs.sort_index().loc[: times[k]].iloc[-1, 0]
        Q = [[a * dt + b * dt**3 / 3, b * dt**2 / 2], [b * dt**2 / 2, b * dt]]
        terms.append((at[k + 1] - [[1, dt], [0, 1]] @ at[k], [u * dt**2 / 2, u * dt], Q))
    for name, log in logs.items():
        for t, y in log.iterrows():
            terms.append((ROWS[name] @ at[times.searchsorted(t)], y, ekf.model.sensors[name].R))
    rows, values, covs = zip(*terms, strict=True)
    weighted = np.linalg.solve(block_diag(*covs), np.vstack(rows)).T
    cov = np.linalg.inv(weighted @ np.vstack(rows))
    mean = cov @ weighted @ np.concatenate(values)
    return {t: (pick @ mean, pick @ cov @ pick.T) for t, pick in zip(times, at, strict=True)}


@pytest.mark.parametrize("seed", range(3))
def test_logs_give_the_least_squares_path(seed):
    ekf, prior, logs, inputs = problem(seed)
    expected, out = least_squares(ekf, prior, logs, inputs), jx.smooth(ekf, prior, logs, inputs)
    times = out.to_pandas().index
    assert {*times} == {*expected}
    all_close([*zip(out.mean, out.cov, strict=True)], [expected[t] for t in times], 1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_any_order_of_arrival_gives_least_squares(seed):
    ekf, prior, logs, inputs = problem(seed)
    events = [({n: y}, t, None) for n, log in logs.items() for t, y in zip(log.index, log.values)]  # noqa: B905
    events += [(None, t, u) for t, u in zip(inputs.index, inputs.values, strict=True)]
    live = jx.Live(ekf, prior, history=2)
    live.update(*events.pop(-1))  # f needs some input
    for place in np.random.default_rng(seed).permutation(len(events)):
        live.update(*events[place])
    expected = least_squares(ekf, prior, logs, inputs, [0.6, 3.0])
    for t in (live.time, 3.0):
        all_close(live.at(t), expected[t], 1e-7)
    for t in (0.0, 0.6, 1.1):
        all_close(live.smoothed(t), expected[t], 1e-7)


def test_dated_logs_of_each_library():
    ekf, prior, logs, inputs = problem(0)
    expected = jx.run(ekf, prior, logs, inputs)

    def dated(log, zone):
        index = (START + pd.to_timedelta(log.index, "s")).tz_convert(zone).rename("time")
        return log.set_axis(index).rename(columns=str)

    gps, log, inputs = (
        dated(logs["gps"], "Europe/Berlin"),
        dated(logs["log"], "UTC"),
        dated(inputs, "UTC"),
    )
    stamps = pl.Series(log.index.tz_convert(None).to_numpy()).dt.replace_time_zone("UTC")
    for other in (
        log["0"][::-1],
        log.reset_index(),
        pl.DataFrame({"when": stamps, "v": log["0"].values}),
        xr.DataArray(log["0"]),
    ):
        out = jx.run(ekf, prior, {"gps": gps, "log": other}, inputs, save=("mean", "innovation"))
        close(out.mean, expected.mean)
    table = out.to_pandas()
    assert table.index[0] == START and str(table.index.tz) == "Europe/Berlin"
    assert [*table][2:] == ["innovation[gps.0]", "innovation[gps.1]", "innovation[log]"]


PAIR = jx.EKF(jx.Model(identity, {"b": jx.Sensor(identity, 1), "a": jx.Sensor(identity, 4)}, 1))
WIDE = np.array([[1, 2], [np.nan, 3], [2, 0], [1, 1], [4, np.nan], [3, 5]])


def test_arrays_of_equal_steps_and_tables_named_after_the_sensors():
    expected, logs = jx.run(PAIR, STANDARD, WIDE).mean, {"a": WIDE[:, 1], "b": WIDE[:, :1]}
    close(jx.run(PAIR, STANDARD, logs).mean, expected)
    close(jax.jit(lambda logs: jx.run(PAIR, STANDARD, logs).mean)(logs), expected)
    close(jx.run(PAIR, STANDARD, pd.DataFrame(WIDE[:, ::-1], columns=["a", "b"])).mean, expected)
    close(jx.run(PAIR, STANDARD, {**logs, "b": np.stack([logs["b"]] * 2)}).mean[1], expected)
    alone = jx.run(PAIR, STANDARD, WIDE * [1, np.nan]).mean
    close(jx.run(PAIR, STANDARD, {"b": WIDE[:, 0]}).mean, alone)


def test_fit_and_check_take_logs():
    logs = {name: pd.Series(WIDE[:, i]).dropna() for i, name in enumerate("ba")}
    fits = [jx.fit(PAIR, STANDARD, ys, free="Q").values["Q"] for ys in (logs, WIDE)]
    close(*fits)
    close(*(jx.check_consistency(PAIR, STANDARD, ys).nis for ys in (logs, WIDE)))


TIMED = pd.Series([1.0, 2.0], [0.0, 1.0])
DATED = TIMED.set_axis(pd.date_range("2025", periods=2))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (({"c": TIMED},), "names the sensor 'c', but the model has only 'b', 'a'"),
        (({"a": np.ones((3, 2))},), r"ys\['a'\] has 2 numbers in a reading, but .* returns 1"),
        (({"a": TIMED, "b": DATED},), r"ys\['a'\] has numbers for times, but ys\['b'\] has dates"),
        (({"a": DATED, "b": DATED.tz_localize("UTC")},), "has dates with a time zone"),
        (({"a": DATED}, TIMED), "inputs has numbers"),
        (({"a": TIMED, "b": [1, 2]},), r"ys\['b'\] has none"),
        (({"a": [1], "b": [1, 2]},), "a row for every step"),
        (({"a": TIMED.set_axis([0, np.nan])},), "no time in row 1"),
        (({"a": TIMED}, TIMED[1:]), "inputs start at 1.0, after the first reading at 0.0"),
        (({"a": TIMED}, None, [0, 1]), "leave times="),
        (({"a": TIMED.set_axis([1.0, 1.0])},), "two readings at 1.0, but a discrete"),
        (({},), "empty dictionary"),
    ],
)
def test_mistakes_in_logs_are_named(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jx.run(PAIR, STANDARD, *data)


WALK = jx.ContinuousModel(lambda x, u, t: 0 * x, {"a": jx.Sensor(identity, 1)}, 1)


def test_a_late_reading_and_errors_that_lose_nothing():
    live = jx.Live(jx.EKF(WALK), STANDARD, history=2)
    for t in (0, 2, 3):
        live.update({"a": t}, t)
    for y, t, message in [
        ({"a": 9, "b": 1}, 4, "names the sensor 'b'"),
        ({"a": [1, 2]}, 4, r"y\['a'\] has shape \(2,\); expected \(1,\)"),
        ([1, 2], 4, "expected"),
        (1, START, "clocks do not mix"),
        (1, np.nan, "must be finite"),
        (np.inf, 2.5, "a measurement is infinite"),
        (1, 0.9, "too late: it is 2.1 behind"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            live.update(y, t)
    live.update(1, 1)
    all_close(live.at(3), ([2.411765], [[0.617647]]), 1e-6)
    assert live.too_late == 1


def test_dates_reused_buffers_and_bounded_memory():
    second = datetime.timedelta(seconds=1)
    live, buffer = jx.Live(jx.EKF(WALK), STANDARD, t=START, history=2 * second), np.zeros(1)
    for t in (0, 2, 3, 1):
        buffer[0] = t
        live.update(buffer, START + t * second)
    close(live.at(START + 4 * second).cov, [[1.617647]], 1e-6)
    with pytest.raises(TypeError, match="the start is a date"):
        live.update(1, 5.0)
    live = jx.Live(jx.EKF(WALK), STANDARD, t=1.7e9, history=2)
    for k in range(1000):
        live.update(1.0, 1.7e9 + k / 2)
    assert len(live._rows) <= 6


class Smoothing(jx.Estimator):
    def init(self, prior):
        return prior.mean

    def step(self, level, y, u, t):
        level = jnp.where(jnp.isnan(y), level, (level + y) / 2)
        return level, level


@pytest.mark.parametrize(
    "filter",
    [
        jx.EKF(unit(), jx.Fade(1.1), jx.Gate(0.99), jx.Project(jx.Bounds(lower=0.5))),
        jx.UKF(unit(), jx.AdaptiveNoise()),
        jx.OneStepEKF(unit(Q=lambda x, u, t: jnp.arange(9.0)[t])),
        jx.IMM([jx.EKF(unit(Q)) for Q in (0.1, 4)], [[0.9, 0.1], [0.2, 0.8]]),
        jx.ParticleFilter(unit(), 50),
        jx.KalmanBucy(WALK),
        Smoothing(),
    ],
    ids=lambda filter: type(filter).__name__,
)
def test_live_equals_run_for_every_estimator(filter):
    ys = np.array([1, 0.2, np.nan, np.nan, 2, 1.5, 3, np.nan])
    is_continuous = filter.model is WALK
    live = jx.Live(filter, STANDARD, history=6)
    for t in (1, 6, 4, 0, 5, *[2, 3] * is_continuous):
        live.update(ys[t], t)
    times = np.arange(8.0) if is_continuous else None
    expected = jx.run(filter, STANDARD, ys, times=times, save=("mean",)).mean
    close([live.at(t).mean for t in range(8)], expected)


def test_smoothing_goes_on_from_a_transforms_state(form):
    ekf, ys = jx.EKF(unit(), jx.AdaptiveNoise(), covariance=form), [1, 5, -3, 4, np.nan, 2, 7]
    live = jx.Live(ekf, STANDARD, history=3)
    for t in (0, 1, 2, 3, 6, 5):
        live.update(ys[t], t)
    close([live.smoothed(t).mean for t in (3, 4)], jx.smooth(ekf, STANDARD, ys).mean[3:5])


def test_a_discrete_model_keeps_to_its_steps():
    live = jx.Live(jx.EKF(unit()), STANDARD, dt=0.1)
    live.update(2, 0.1 + 0.2)
    close(live.at(0.5).cov, [[4 / 5 + 2]])
    for t, message in [(0.35, "between two steps"), (0.3, "two at one time"), (1e9, "at most")]:
        with pytest.raises(ValueError, match=message):
            live.update(1, t)


def test_steps_that_skip_absent_sensors_give_the_same():
    def costly(x, u, t):
        return jnp.sin(x * jnp.linspace(0, 1, 3000)).mean()

    def ekf(Q):
        return jx.EKF(
            jx.Model(identity, {"a": jx.Sensor(identity, 1), "b": jx.Sensor(costly, 1)}, Q)
        )

    wide = np.random.default_rng(0).normal(size=(2000, 2))
    wide[np.arange(2000) % 7 > 0, 1], wide[::5, 0] = np.nan, np.nan
    logs, save = {"a": wide[:, 0], "b": wide[:, 1]}, ("mean", "log_likelihood", "b.nis")
    assert (True, False) in prepare(ekf(1.0), STANDARD, logs, None, None, None)[0].patterns
    all_close(*(jx.run(ekf(1.0), STANDARD, ys, save=save) for ys in (logs, wide)))
    close(*(jx.smooth(ekf(1.0), STANDARD, ys).mean for ys in (logs, wide)))
    slopes = (
        jax.grad(lambda Q, ys=ys: jx.run(ekf(Q), STANDARD, ys).log_likelihood)(1.0)
        for ys in (logs, wide)
    )
    close(*slopes)


def test_the_lidar_and_radar_log_as_two_sensors():
    rows = [
        *map(str.split, data_file("udacity_lidar_radar_synthetic.txt").read_text().splitlines())
    ]
    logs, truth = {}, np.array([row[-6:-2] for row in rows], float)
    for name, size in [("lidar", 2), ("radar", 3)]:
        own = np.array([row[1 : size + 2] for row in rows if row[0] == name[0].upper()], float)
        logs[name] = pd.DataFrame(
            own[:, :size], pd.to_datetime(own[:, size].astype(int), unit="us")
        )

    def drift(x, u, t):
        return jnp.concatenate([x[2:], jnp.zeros(2)])

    def radar(x, u, t):
        distance = jnp.hypot(x[0], x[1])
        return jnp.array([distance, jnp.arctan2(x[1], x[0]), x[:2] @ x[2:] / distance])

    def both(x, u, t):
        return jnp.concatenate([x[:2], radar(x, u, t)])

    R, Q = [0.0225, 0.0225, 0.09, 0.0009, 0.09], [0, 0, 0.45, 0.45]
    sensors = {
        "lidar": jx.Sensor(lambda x, u, t: x[:2], R[:2]),
        "radar": jx.Sensor(radar, R[2:], angles=[1]),
    }
    prior, table = (
        jx.Gaussian([0.3, 0.6, 0, 0], [1, 1, 1000, 1000]),
        pd.concat(logs, axis=1, sort=True),
    )
    out = jx.run(jx.EKF(jx.ContinuousModel(drift, sensors, Q)), prior, logs)
    wide = jx.EKF(jx.ContinuousModel(drift, both, Q, R, measurement_angles=[3]))
    all_close(out, jx.run(wide, prior, table.to_numpy(), times=table.index))
    assert (np.sqrt(np.mean((out.mean - truth) ** 2, 0)) < [0.11, 0.11, 0.52, 0.52]).all()


def test_a_rolling_history_with_a_gate_and_named_inputs_equals_the_logs():
    sensors = {"a": jx.Sensor(lambda x, u, t: x + u["bias"], 1), "b": jx.Sensor(identity, 0.5)}
    model = jx.ContinuousModel(lambda x, u, t: jnp.sin(t + x) + u["push"], sensors, 1)
    ekf, rng = jx.EKF(model, jx.Gate(0.9), jx.AdaptiveFade()), np.random.default_rng(0)
    times = {name: np.append(0, rng.choice(400, 80, replace=False) + 1) / 10 for name in "abu"}
    logs = {name: pd.Series(2 * rng.normal(size=81), t) for name, t in times.items()}
    events = [(name, t, y) for name, log in logs.items() for t, y in log.items()]
    live = jx.Live(ekf, STANDARD, history=1.5)
    for name, t, y in sorted(
        events, key=lambda e: e[1] + rng.uniform(0, 1.5) if e[1] else -ord(e[0])
    ):
        live.update(*((None, t, {"push": y, "bias": -y}) if name == "u" else ({name: y}, t)))
    inputs = logs.pop("u")
    out = jx.run(ekf, STANDARD, logs, {"push": inputs, "bias": -inputs}, save=("final", "rejected"))
    assert out.rejected.any()
    all_close(live.at(), out.final, 1e-7)


def test_sensors_may_feed_one_live_from_their_own_threads_and_a_copy_goes_its_own_way():
    sensors = {name: jx.Sensor(lambda x, u, t: x, R) for name, R in (("a", 1.0), ("b", 2.0))}
    ekf, prior = jx.EKF(jx.Model(lambda x, u, t: x, sensors, 1e-4)), jx.Gaussian([0.0], 1)
    ys, live = np.random.default_rng(0).normal(size=(60, 2)), jx.Live(ekf, prior, history=100)

    def feed(name, readings):
        for t, y in enumerate(readings):
            live.update({name: y}, t)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(feed, sensors, ys.T))
    copy.deepcopy(live).update({"a": 50.0}, 60)
    np.testing.assert_allclose(live.at().mean, jx.run(ekf, prior, ys).mean[-1], 1e-10)
