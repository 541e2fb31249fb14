import pytest

import jaxekf as jx
from jaxekf.cli.main import main
from jaxekf.engine.cpu import folders
from tests.support import python

SOURCE = """
import jaxekf as jx
model = jx.Model(lambda x, u, t: 0.9 * x, lambda x, u, t: x, 1, 1)
prior = jx.Gaussian(0, 1)
steps = 12
"""


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "mine.py").write_text(SOURCE)
    return "mine.py"


def test_study_of_a_system_is_in_float64_with_the_papers_figures(tmp_path):
    out = python(
        "-m",
        "jaxekf",
        "study",
        "lotka-volterra-violated",
        "--runs",
        64,
        "--steps",
        50,
        "--seed",
        4,
        "--plot",
        tmp_path,
    )
    assert out.startswith("64 runs of 50 steps, seed 4, float64")
    assert "minus EKF" in out
    assert {
        "bicer-figure-3",
        "bicer-figure-4",
        "bicer-figure-5",
        "rmse",
        "nees",
        "quantiles-2-fading",
    } <= {path.stem for path in tmp_path.iterdir()}


def test_out_and_resume(source, capsys, tmp_path):
    assert main(["study", source, "--runs", "100", "--out", "a.npz"]) == 0
    assert main(["study", source, "--out", "a.npz"]) == 2
    assert "a.npz exists" in capsys.readouterr().err
    assert main(["study", source, "--out", "a.npz", "--resume", "--seed", "1"]) == 2
    assert "seed was 0, and is 1" in capsys.readouterr().err
    assert main(["study", source, "--runs", "200", "--resume", "a.npz", "--out", "a.md"]) == 0
    assert jx.load("a.npz").runs == 200
    assert (tmp_path / "a.md").read_text().startswith("**200 runs of 12 steps")


def test_stability(source, capsys, tmp_path):
    assert main(["stability", source, "--plot", "pictures"]) == 0
    assert "kappa_noise" in capsys.readouterr().out
    assert (tmp_path / "pictures" / "error-bound-1.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        (SOURCE, ["drugs"], "no system is named 'drugs'"),
        (SOURCE, ["other.py"], "there is no file other.py"),
        (SOURCE, ["mine.py", "--runs", "0"], "runs must be a whole number"),
        (SOURCE, ["mine.py", "--resume", "b.npz"], "there is no study b.npz"),
        (SOURCE.replace("prior", "start"), ["mine.py"], "It lacks prior"),
        (SOURCE.replace("1, 1)", "-1, 1)"), ["mine.py"], "mine.py, line 3: ValueError: Q must be"),
    ],
)
def test_errors(source, capsys, tmp_path, text, arguments, message):
    (tmp_path / source).write_text(text)
    assert main(["study", *arguments]) == 2
    assert message in capsys.readouterr().err


def test_tail(source, capsys, tmp_path):
    assert main(["tail", source]) == 2
    assert "--threshold" in capsys.readouterr().err
    words = ["--threshold", "3", "--steps", "2", "--most-likely", "--plot", "pictures"]
    assert main(["tail", source, *words]) == 0
    out = capsys.readouterr().out
    assert "exceeds 3 within 2 steps" in out and "most likely failure of EKF" in out
    assert {path.name for path in (tmp_path / "pictures").iterdir()} == {
        "tail.png",
        "failure-1.png",
    }


def test_a_file_with_drawn_parameters_metrics_and_a_truth_that_is_no_setting(
    source, capsys, tmp_path
):
    extra = """
import jax
truth = [1, 2, 3]
vary = lambda key: {"rate": jax.random.uniform(key)}
plant = lambda drawn: jx.Model(lambda x, u, t: drawn["rate"] * x, model.h, 1, 1)
metrics = {"size": lambda x, estimate, u, t: x @ x}
"""
    (tmp_path / source).write_text(SOURCE + extra)
    assert main(["study", source, "--runs", "100", "--plot", "pictures"]) == 0
    assert "What drives the error" in capsys.readouterr().out
    written = {path.stem for path in (tmp_path / "pictures").iterdir()}
    assert {"metric-1-size", "sensitivity-1-ekf-1-rate"} <= written


def test_the_command_keeps_its_kernels_unless_told_not_to(source, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXEKF_CACHE", str(folder := tmp_path / "kernels"))
    assert main(["study", source, "--runs", "9", "--no-cache"]) == 0 and not folder.exists()
    (tmp_path / source).write_text(SOURCE.replace("0.9", "0.8"))
    assert main(["study", source, "--runs", "9"]) == 0 and [*folder.iterdir()]
    assert folders.current() is None
