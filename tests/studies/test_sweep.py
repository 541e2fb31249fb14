import numpy as np
import pytest

import jaxekf as jx
from tests.support import STANDARD, close, identity


def build(rate, factor):
    model = jx.Model(lambda x, u, t: rate * x, identity, 1, 1)  # a new closure at each point
    return jx.Experiment(model, {"=f": jx.EKF(model, jx.Fade(factor))}, STANDARD, steps=10)


def test_each_point_is_its_own_study_and_compiles_once(compilations, tmp_path):
    with compilations() as seen:
        result = jx.sweep(build, {"rate": [0.5, 0.9, 1], "factor": [1, 1.5]}, runs=200, seed=2)
    assert len(seen) == 1
    alone = jx.monte_carlo(build(0.9, 1.5), runs=200, seed=2)["=f"]
    close(result.at(rate=0.9, factor=1.5)["=f"].rmse, alone.rmse)
    close(result.map(lambda study: study["=f"].run_rmse())[1, 1], alone.run_rmse())
    close(result.to_xarray().rmse.sel(rate=0.9, factor=1.5, filter="=f"), alone.run_rmse().value)
    close(result.to_pandas().query("rate == 0.9 and factor == 1.5").rmse, [alone.run_rmse().value])
    assert result[1, 1].replay(0)["=f"].mean.shape == (10, 1)
    result.to_csv(tmp_path / "sweep.csv")
    assert (tmp_path / "sweep.csv").read_text().splitlines()[1].startswith("0.5,1.0,'=f,200,")
    assert len(str(result).splitlines()) == 3 + 6


def test_refusals():
    with pytest.raises(ValueError, match="factor must be"):
        jx.sweep(build, {"rate": [1], "factor": [1, 0.5]}, runs=10)
    with pytest.raises(TypeError, match="keep counts such as steps"):
        jx.sweep(lambda steps: build(1, 1).replace(steps=steps), {"steps": [5, 6]}, runs=10)
    with pytest.raises(MemoryError, match="smaller grid"):
        jx.sweep(build, {"rate": np.ones(10**5), "factor": np.ones(10**5)}, runs=10)
