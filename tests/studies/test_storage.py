"""Files, checkpoints, merging, devices and processes."""

import json
import signal
import socket
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxekf as jx
from jaxekf.studies.storage import fingerprint
from tests.studies import job
from tests.support import close, finish, start_python

EXPERIMENT = job.experiment()
FIXTURE = Path(__file__).parent / "fixtures" / "version-1.npz"


def study_of(experiment=EXPERIMENT, **changes):
    return jx.monte_carlo(experiment, **job.OPTIONS | changes)


@pytest.fixture(scope="module")
def whole():
    return study_of()


@pytest.fixture
def saved(whole, tmp_path):
    whole.save(tmp_path / "study.npz")
    return tmp_path / "study.npz"


def assert_same(got, expected, tolerance=1e-12):
    assert got.runs == expected.runs
    close(got.difference("plain", "faded"), expected.difference("plain", "faded"), tolerance)
    for name, stats in expected.items():
        for quantity in ("rmse", "nees", "worst", "diverged"):
            close(getattr(got[name], quantity), getattr(stats, quantity), tolerance)
        close(got[name].per_run["rmse"], stats.per_run["rmse"], tolerance)
        close(got[name].quantile(0.9), stats.quantile(0.9), tolerance)


def start_job(*words, **environment):
    return start_python(job.__file__, *words, JAX_PLATFORMS="cpu", **environment)


def test_round_trip_and_plain_numpy(whole, saved):
    assert_same(jx.load(saved), whole, 0)
    assert str(jx.load(saved)) == str(whole)
    with np.load(saved, allow_pickle=False) as file:
        header = json.loads(str(file["header"]))
        close(file["rmse"][header["filters"].index("faded")], whole["faded"].rmse, 0)
    assert (header["version"], header["seed"]) == (3, 5)
    assert header["fingerprint"]["settings"]["plant.R"] == "0.1"
    assert "jax" in header["fingerprint"]["versions"]


def test_a_stored_version_1_opens_and_extends(whole):
    old = jx.load(FIXTURE)
    assert_same(old, study_of(runs=100))
    assert_same(study_of(extend=old), whole)


def test_a_version_1_tells_later_options_apart_and_says_what_it_lacks(tmp_path):
    with pytest.raises(ValueError, match="dropout was None, and is Dropout"):
        study_of(dropout=0.1, extend=jx.load(FIXTURE))
    study_of(extend=jx.load(FIXTURE)).save(tmp_path / "mixed.npz")
    assert jx.load(tmp_path / "mixed.npz").header["version"] == 3
    with pytest.raises(ValueError, match="format 1"):
        _ = jx.load(tmp_path / "mixed.npz")["plain"].ever_diverged


def test_a_stored_version_2_with_every_option_opens_and_extends():
    old, options = jx.load(FIXTURE.with_name("version-2.npz")), {"seed": 5, "chunk": 50}
    experiment = job.real_experiment()
    assert str(old) == str(jx.monte_carlo(experiment, runs=50, **options))
    whole = jx.monte_carlo(experiment, runs=100, **options)
    assert str(jx.monte_carlo(experiment, runs=100, extend=old, **options)) == str(whole)
    other = experiment.replace(control=lambda estimate, u, t: -estimate[0] / 2)
    with pytest.raises(ValueError, match="gives other values"):
        jx.monte_carlo(other, runs=100, extend=old, **options)


def test_a_stored_version_3_with_sensors_opens_and_extends():
    old, experiment = jx.load(FIXTURE.with_name("version-3.npz")), job.sensor_experiment()
    assert list(old["EKF"].sensors) == ["fast", "slow"]
    whole, extended = (jx.monte_carlo(experiment, runs=100, extend=start) for start in (None, old))
    assert str(extended) == str(whole)


def test_runs_from_before_a_correction_are_not_mixed_with_later_ones(tmp_path):
    """The file is of format 2, from a Huber that did not whiten."""
    stored = FIXTURE.with_name("version-2-huber.npz").read_bytes()
    (checkpoint := tmp_path / "old.npz").write_bytes(stored)
    assert jx.load(checkpoint).runs == 20
    with pytest.raises(ValueError, match=r"changed the results of 'Huber' \(Huber now whitens"):
        jx.monte_carlo(job.huber_experiment(), runs=40, checkpoint=checkpoint)
    assert checkpoint.read_bytes() == stored
    later = jx.monte_carlo(job.huber_experiment(), runs=20, first_run=20)
    with pytest.raises(ValueError, match="a correction to jaxekf"):
        later.merge(jx.load(checkpoint))
    later.save(checkpoint)
    assert jx.monte_carlo(job.huber_experiment(), runs=40, checkpoint=checkpoint).runs == 40


def test_a_file_of_another_release_still_tells_experiments_apart():
    model = EXPERIMENT.plant
    fewer = EXPERIMENT.replace(filters={"plain": jx.EKF(model), "faded": jx.EKF(model)})
    with pytest.raises(ValueError, match="transforms was 1 items, and is 0 items"):
        study_of(fewer, extend=jx.load(FIXTURE))


def test_a_change_to_any_layer_counts_as_another_release(monkeypatch):
    before, read = fingerprint.library_versions(), Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda p: read(p) + b"#" * (p.name == "update.py"))
    assert fingerprint.library_versions.__wrapped__() != before


def test_exports(whole, tmp_path):
    frame = whole.to_pandas().query("filter == 'faded' and state == 'rate'")
    close(frame.rmse, whole["faded"].rmse[:, 1], 0)
    close(whole.to_xarray().nees.sel(filter="plain"), whole["plain"].nees, 0)
    whole.to_csv(tmp_path / "a.csv")
    back = pd.read_csv(tmp_path / "a.csv")
    close(back.bias, whole.to_pandas().bias, 1e-12)
    assert set(back.state) == {"'=angle", "rate"}
    assert "| faded |" in whole.to_markdown()
    assert "<td>faded</td>" in whole._repr_html_()
    assert whole.to_latex().isascii()


def test_merge_and_extend(whole, tmp_path):
    early, late = study_of(runs=4000), study_of(first_run=4000, runs=5001)
    late.save(tmp_path / "late.npz")
    assert_same(jx.load(tmp_path / "late.npz").merge(early), whole)
    assert_same(study_of(extend=late), whole)
    with pytest.raises(ValueError, match="both studies hold runs 0 to 3999"):
        whole.merge(early)


def rarely_different(x, u, t):
    return jnp.where(x[0] > 1e6, 0, job.swing(x, u, t))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 6}, "seed was 5, and is 6"),
        ({"steps": 31}, "steps was 30, and is 31"),
        ({"x0": [1, 0]}, "x0 was None"),
        ({"experiment": job.experiment(R=0.2)}, "plant.R was 0.1, and is 0.2"),
        (
            {"experiment": job.experiment(factor=1.06)},
            r"filters\['faded'\].transforms.0.factor was 1.05",
        ),
        (
            {"experiment": job.experiment(lambda x, u, t: job.swing(x, u, t) + 1e-6 * (t == 20))},
            "plant.f gives other values",
        ),
        ({"experiment": job.experiment(rarely_different)}, "the code of plant has changed"),
        ({"runs": 100}, "holds runs 0 to 9000"),
    ],
)
def test_a_checkpoint_of_something_else_is_refused_and_kept(saved, changes, message):
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=message):
        study_of(checkpoint=saved, **changes)
    assert saved.read_bytes() == before


def test_other_libraries_settings_do_not_make_another_experiment(whole, saved):
    jax.clear_caches()
    with jax.default_matmul_precision("bfloat16"):
        assert_same(study_of(job.experiment(), checkpoint=saved), whole, 0)


def test_damaged_files_are_refused_and_kept(saved):
    content = saved.read_bytes()
    flipped = content[:5000] + bytes([content[5000] ^ 1]) + content[5001:]
    for damaged in (b"", content[: len(content) // 2], content[:-9], flipped):
        saved.write_bytes(damaged)
        with pytest.raises(ValueError, match="is damaged"):
            study_of(checkpoint=saved)
        assert saved.read_bytes() == damaged


def test_pickles_and_later_versions_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", header=np.array({}, object))
    with pytest.raises(ValueError, match="not a jaxekf study"):
        jx.load(tmp_path / "a.npz")
    np.savez(tmp_path / "b.npz", header=json.dumps({"format": "jaxekf study", "version": 99}))
    with pytest.raises(ValueError, match="version 99"):
        jx.load(tmp_path / "b.npz")


@pytest.mark.parametrize("how", ["mid-write", "interrupt"])
def test_a_stopped_study_resumes_to_the_same_bits(whole, tmp_path, how):
    checkpoint = tmp_path / "checkpoint.npz"
    code, _, errors = finish(
        start_job(tmp_path / "never.npz", f"checkpoint={checkpoint}", f"die={how}")
    )
    assert code == -signal.SIGKILL if how == "mid-write" else "3,000 finished runs" in errors
    assert jx.load(checkpoint).runs == 3000
    assert_same(study_of(checkpoint=checkpoint), whole, 0)


def test_four_devices(whole, tmp_path):
    code, _, errors = finish(start_job(tmp_path / "out.npz", "plan=xla", JAX_NUM_CPU_DEVICES="4"))
    assert code == 0, errors
    assert_same(jx.load(tmp_path / "out.npz"), whole)


def two_processes(folder, *second_only):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = (folder / "out.npz", f"checkpoint={folder / 'checkpoint.npz'}", f"port={port}")
    processes = [start_job(*shared, "process=0"), start_job(*shared, "process=1", *second_only)]
    try:
        return [finish(process) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_losing_one_of_two_processes_is_an_error_and_they_resume(whole, tmp_path):
    (code, _, errors), _ = two_processes(tmp_path, "die=after-round")
    assert code != 0
    assert "another process of this study was lost" in errors
    assert not (tmp_path / "out.npz").exists()
    assert jx.load(tmp_path / "checkpoint.npz").runs == 3000
    for code, _, errors in two_processes(tmp_path):
        assert code == 0, errors
    assert_same(jx.load(tmp_path / "out.npz"), whole)
