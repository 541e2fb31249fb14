"""Write an estimator as C."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np

from jaxekf.core.arguments.arrays import default_float, is_traced, one_of, working_dtype
from jaxekf.core.gaussian import Gaussian, check_prior
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.modules import parts_of
from jaxekf.drivers.run import as_save
from jaxekf.engine.c.stepper import Stepper
from jaxekf.engine.codegen.ir import Unsupported
from jaxekf.engine.explain import line_of
from jaxekf.export import files
from jaxekf.export.adjustable import Names, choose
from jaxekf.export.header import header
from jaxekf.export.log import make_log
from jaxekf.export.names import prefix_for
from jaxekf.export.self_test import self_test
from jaxekf.export.source import source
from jaxekf.export.step import ALWAYS, Export
from jaxekf.filters.estimator import Estimator, check_estimator, checked_prior
from jaxekf.filters.particle import ParticleFilter


def to_c(
    estimator: Estimator,
    prior: Gaussian,
    folder: str | os.PathLike[str],
    *,
    name: str,
    ys: Any = None,
    inputs: Any = None,
    times: Any = None,
    dtype: Any = None,
    adjustable: Names = (),
    save: Sequence[str] = (),
    plan: Literal["auto", "scalar", "array"] = "auto",
) -> list[Path]:
    """Write `NAME.h`, `NAME.c` and the self-test `NAME_test.c`, and return their paths.

    The code is C99 without a heap, recursion or a loop that has no bound. A file that is there
    already is replaced only if this function wrote it and nobody has edited it.

    Args:
        name: what the files and their identifiers begin with, once it is made safe for C.
        ys, inputs, times: one run, as for `run`. It gives the sizes of y and u, and the self-test
            replays its first 20 steps. Without `ys`, the estimator's model is simulated.
        dtype: "float64" for `double` or "float32" for `float`. By default the prior's.
        adjustable: numbers that stay variables in the state, by paths such as "R", "f.rate",
            "transforms[0].probability" or "prior.mean". A dictionary's keys name them in C.
        save: what each step reports beside the mean, the covariance and the status, as for `run`.
        plan: "scalar" writes out all arithmetic, which is fast, and "array" keeps loops over
            arrays, which is small. "auto" takes the first up to about 20,000 operations.
    """
    prefix, plan = prefix_for(name), one_of("plan", plan, ("auto", "scalar", "array"))
    _check_exportable(estimator, prior)
    dtype = _precision(dtype, prior)
    paths = [Path(folder) / f"{prefix}{ending}" for ending in (".h", ".c", "_test.c")]
    for path in paths:
        files.check_replaceable(prefix, path)
    log = make_log(estimator, prior, ys, inputs, times)
    prior = checked_prior(estimator, prior)
    estimator = log.sized(estimator, prior)
    numbers = choose(adjustable, estimator, prior, dtype)
    extras = [saved for saved in dict.fromkeys(as_save(save)) if saved not in ALWAYS]
    # With float64 off, no constant of a user's function can bring doubles into float code.
    with jax.enable_x64(dtype == np.float64):
        export, code = _translate(
            Export(prefix, estimator, prior, log, numbers, extras, dtype), plan
        )
        texts = header(export, code), source(export, code), self_test(export)
    files.write(prefix, dict(zip(paths, texts, strict=True)))
    return paths


def _check_exportable(estimator: Estimator, prior: Gaussian) -> None:
    check_estimator(estimator, "estimator")
    check_prior(prior, one_run=True)
    if is_traced((estimator, prior)):
        raise TypeError("to_c writes files, so it cannot be called under jit, vmap or grad")
    for node in parts_of(estimator, (ParticleFilter, ContinuousModel)):
        if isinstance(node, ParticleFilter):
            raise TypeError("to_c cannot export a ParticleFilter. Use EKF, UKF or IMM")
        if isinstance(node, ContinuousModel) and node.solver is not None:
            raise TypeError(
                f"to_c cannot export the Diffrax solver {type(node.solver).__name__}. Leave out "
                "solver=, for the built-in Runge-Kutta method"
            )


def _precision(dtype: Any, prior: Gaussian) -> np.dtype:
    if dtype is None:
        return working_dtype(prior)
    # By name, since NumPy reads "float" as float64 and C does not.
    label = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    dtype = np.dtype(one_of("dtype", label, ("float64", "float32")))
    if dtype.itemsize > default_float().itemsize:
        raise ValueError(
            "dtype is float64, but JAX has float64 off, so the filter's numbers have lost their "
            'digits. Call jax.config.update("jax_enable_x64", True) before anything else.'
        )
    return dtype


def _translate(export: Export, plan: str) -> tuple[Export, Stepper]:
    try:
        return export, export.write(plan)
    except (TypeError, IndexError):
        if export.log.is_timed or export.counts_steps:
            raise
    except Unsupported as refusal:
        line = line_of(refusal)
        raise ValueError(f"to_c cannot export {refusal}{f', at {line}' * bool(line)}") from None
    # Without times, Python's t is a whole number, which a model may use as an index.
    return _translate(replace(export, counts_steps=True), plan)
