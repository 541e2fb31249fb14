"""One use of each dependency. `make test-oldest` runs it at their lowest versions."""

import diffrax
import numpy as np
import optax

import jaxekf as jx
from tests.support import STANDARD, close, identity, unit


def test_a_study_with_its_exports_and_a_picture(tmp_path):
    study = jx.monte_carlo(unit(), jx.EKF(unit()), STANDARD, steps=5, runs=4000, seed=2**32 - 1)
    close(study["EKF"].nees, np.ones(5), 0.1)
    assert len(study.to_pandas()) == 5
    study.to_xarray().to_netcdf(tmp_path / "study.nc")
    assert jx.plots.rmse(study).lines


def test_fitting():
    ekf, known = jx.EKF(unit(Q=0)), jx.Gaussian(0, 0)
    close(jx.fit(ekf, known, [1, -1, 2, -2], free="R").values["R"], 2.5, 1e-3)
    ahead = optax.lookahead(optax.adam(0.1), 2, 0.5)
    assert jx.fit(ekf, known, [2], free="R", optimizer=ahead, iterations=3).values["R"] > 1


def test_a_solver_on_dated_data():
    solver = {"solver": diffrax.Tsit5(), "max_steps": 16}
    model = jx.ContinuousModel(lambda x, u, t: -x, identity, 0, 1, **solver)
    times = np.array(["2024-01-01T00:00:00", "2024-01-01T00:00:01"], "datetime64[s]")
    out = jx.run(jx.EKF(model), jx.Gaussian(1, 0), [np.nan] * 2, times=times)
    close(out.to_pandas()["x0"], np.exp([0, -1]), 1e-5)
    assert out.to_xarray()["time"].dtype.kind == "M"
