"""Build exported C strictly and with the sanitisers, and replay logs through it."""

import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxekf as jx

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
SANITISED = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")

# It reads rows of t, dt, y and u, and writes rows of the status, its step, the mean and the cov.
_REPLAY = """
#include <stdio.h>
#include "f.h"

int main(void)
{
    f_state state;
    f_estimate estimate;
    f_real row[2 + F_MEASUREMENTS + F_INPUTS];
    const f_real *u = F_INPUTS > 0 ? row + 2 + F_MEASUREMENTS : NULL;

    if (f_self_test() != 0) {
        fprintf(stderr, "the self-test failed at step %d", f_self_test());
        return 1;
    }
    f_init(&state);
    for (int k = 0; fread(row, sizeof row, 1, stdin) == 1; ++k) {
        f_real status[2];
        BEFORE
        status[0] = (f_real)f_step(&state, row + 2, u, row[0], row[1], &estimate);
        status[1] = (f_real)estimate.fault_step;
        AFTER
        fwrite(status, sizeof status, 1, stdout);
        fwrite(estimate.mean, sizeof estimate.mean, 1, stdout);
        fwrite(estimate.cov, sizeof estimate.cov, 1, stdout);
    }
    return 0;
}
"""


def succeeds(*command, given=None):
    """What the command prints."""
    done = subprocess.run([*map(str, command)], input=given, capture_output=True, timeout=600)
    assert done.returncode == 0, (done.returncode, done.stderr.decode()[:3000])
    return done.stdout


def built(folder, main, *flags):
    """The program of the folder's C files and this main file."""
    (folder / "main.c").write_text(main)
    sources = sorted(folder.glob("*.c"))
    succeeds("gcc", *STRICT, *SANITISED, *flags, *sources, "-lm", "-o", folder / "program")
    return folder / "program"


def exported(folder: Path, estimator, prior, before="", after="", flags=(), **options):
    """A function like `run` that goes through C, with these statements around each step."""
    jx.to_c(estimator, prior, folder, name="f", **options)
    program = built(folder, _REPLAY.replace("BEFORE", before).replace("AFTER", after), *flags)
    dtype = np.float32 if "typedef float" in (folder / "f.h").read_text() else np.float64

    def run(ys, inputs=None, times=None):
        times = np.arange(len(ys)) if times is None else np.asarray(times)
        parts = [times, np.append(np.diff(times), np.diff(times)[-1]), ys, *jax.tree.leaves(inputs)]
        rows = np.hstack([np.reshape(part, (len(ys), -1)) for part in parts]).astype(dtype)
        out = np.frombuffer(succeeds(program, given=rows.tobytes()), dtype).reshape(len(ys), -1)
        status, mean, cov = np.split(out, [2, 2 + len(prior.mean)], axis=1)
        cov = cov.reshape(len(ys), round(cov.shape[1] ** 0.5), -1)
        return SimpleNamespace(mean=mean, cov=cov, codes=status[:, 0], fault_step=status[-1, 1])

    return run


def assert_equals_run(got, expected, tolerance=1e-7):
    """Within this share of each state's largest size and variance."""
    code, step = int(expected.status.code), int(expected.status.step)
    assert_array_equal(got.codes, np.where(np.arange(len(got.codes)) >= step, code, 0))
    assert got.fault_step == step
    cov = np.full_like(got.cov, np.nan) if expected.cov is None else np.asarray(expected.cov)
    std = np.sqrt(_finite(np.diagonal(cov, axis1=1, axis2=2)).max(0))
    mean, sizes = np.asarray(expected.mean), np.abs(_finite(expected.mean)).max(0)
    for ours, theirs, scale in (got.mean, mean, sizes), (got.cov, cov, np.outer(std, std)):
        scale = scale + 1e-6 * scale.max() + 1e-300
        assert_allclose(ours / scale, theirs / scale, rtol=0, atol=tolerance)


def _finite(values):
    return np.where(np.isfinite(values), values, 0).astype(float)


def spoilt(ys, outlier):
    """With gaps, and an outlier of this size."""
    ys = np.array(ys)
    ys[2], ys[5, 0], ys[11:13, -1] = np.nan, np.nan, np.nan
    ys[np.flatnonzero(np.isfinite(ys[:, 0]))[-3:][:1], 0] += outlier
    return ys
