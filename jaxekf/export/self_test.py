"""A test for the target: a short log, with what Python made of it."""

import warnings
from string import Template

import jax
import jax.numpy as jnp
import numpy as np

from jaxekf.core.arguments.arrays import cast
from jaxekf.core.modules import parts_of
from jaxekf.core.status import Fault
from jaxekf.drivers.dataset import prepare
from jaxekf.drivers.run import DEFAULT_SAVE, run_one
from jaxekf.engine import map_runs
from jaxekf.engine.c.source import literal, wrapped
from jaxekf.export.source import initialiser
from jaxekf.export.step import Export
from jaxekf.filters.estimator import space_of
from jaxekf.transforms.constraints.kinds import Constraint

# The share of a standard deviation by which C may differ, and the roundings of a number itself.
_TOLERANCES, _ROUNDINGS = {"float64": 1e-5, "float32": 2e-2}, 64

_TEXT = Template("""\
/* The self-test of $name. Add this file to the firmware and call ${name}_self_test(), or compile it
 * with -D${NAME}_TEST_MAIN for a program whose exit status is the result. */

#include "$name.h"

#include <math.h>

typedef struct {
    ${name}_real y[${NAME}_MEASUREMENTS], u[$inputs], t, dt;
    int status;
    ${name}_real mean[${NAME}_STATES], cov[${NAME}_ERRORS][${NAME}_ERRORS];
    /* The mean may be off by mean_slack[i], and the covariance by cov_slack[i] * cov_slack[j]. */
    ${name}_real mean_slack[${NAME}_STATES], cov_slack[${NAME}_ERRORS];
} record;

static const record records[$steps] = {
$records
};

static bool agree(${name}_real got, ${name}_real expected, ${name}_real slack)
{
    return got == expected || fabs$f(got - expected) <= slack || (isnan(got) && isnan(expected));
}

int ${name}_self_test(void)
{
    ${name}_state state;
    ${name}_estimate estimate;

    ${name}_init(&state);
    for (int k = 0; k < $steps; ++k) {
        const record *now = &records[k];
        bool ok = ${name}_step(&state, now->y, now->u, now->t, now->dt, &estimate) == now->status;

        for (int i = 0; i < ${NAME}_STATES; ++i) {
            ok = ok && agree(estimate.mean[i], now->mean[i], now->mean_slack[i]);
        }
        for (int i = 0; i < ${NAME}_ERRORS; ++i) {
            for (int j = 0; j < ${NAME}_ERRORS; ++j) {
                const ${name}_real slack = now->cov_slack[i] * now->cov_slack[j];
                ok = ok && agree(estimate.cov[i][j], now->cov[i][j], slack);
            }
        }
        if (!ok) {
            return k + 1;
        }
    }
    return 0;
}

#ifdef ${NAME}_TEST_MAIN
int main(void)
{
    return ${name}_self_test();
}
#endif
""")


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0).astype(float)


def _slacks(export: Export, mean: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What rounding may do, in a form that does not depend on units."""
    tolerance, space = _TOLERANCES[export.dtype.name], space_of(export.estimator)
    rounding = _ROUNDINGS * float(np.finfo(export.dtype).eps)
    variances = np.abs(_finite(np.diagonal(cov, axis1=1, axis2=2)))
    # Where a constraint leaves no variance, there is still the rounding of what it took away.
    prior, largest = _finite(np.diagonal(export.prior.cov)), variances.max(0)
    if parts_of(export.estimator, Constraint):  # one may bind throughout the log
        largest = np.maximum(largest, prior)
    variances += rounding * prior * (variances <= rounding * largest)
    spread = np.sqrt(variances)
    if not space.is_flat:
        slopes = jax.jit(jax.vmap(jax.jacfwd(space.plus, 1)))(mean, jnp.zeros_like(cov[:, 0]))
        spread = np.einsum("kij,kj->ki", np.abs(_finite(np.asarray(slopes))), spread)
    sizes = np.abs(_finite(mean))
    if np.isnan(cov).all():
        spread = np.broadcast_to(sizes.std(0), sizes.shape)
    return tolerance * spread + rounding * sizes.max(0), np.sqrt(tolerance * variances)


def self_test(export: Export) -> str:
    log, dtype = export.log, export.dtype
    estimator, prior, ys, inputs = cast((export.estimator, export.prior, *log[:2]), dtype)
    data, _ = prepare(
        estimator, prior, ys, inputs, None if export.counts_steps else log.times, None
    )
    # Not `run`, which may be content with the quick form where the careful one has an alarm.
    result = map_runs(run_one, estimator, data, DEFAULT_SAVE, runs=None)
    if int(result.status.code) not in (Fault.OK, Fault.INFINITE_MEASUREMENT):
        warnings.warn(
            f"in {dtype} this filter fails on the self-test's log, which therefore checks less; "
            f"{result.status}",
            RuntimeWarning,
            stacklevel=3,
        )
    mean, steps = np.asarray(result.mean), np.arange(len(ys))
    unknown = np.full((len(ys), *prior.cov.shape), np.nan, dtype)
    cov = unknown if result.cov is None else np.asarray(result.cov)
    statuses = np.where(steps >= int(result.status.step), int(result.status.code), 0)
    flat = (
        log.flat_inputs if log.flat_inputs.size else np.zeros((len(ys), 1))
    )  # C has no empty array
    arguments, expected = (
        (log.ys, flat, log.times, log.intervals),
        (mean, cov, *_slacks(export, mean, cov)),
    )

    def record(k: int) -> str:
        before, after = (
            [initialiser(np.asarray(rows[k], dtype)) for rows in p] for p in (arguments, expected)
        )
        return wrapped(f"{{{', '.join([*before, literal(statuses[k]), *after])}}}", 1)

    return _TEXT.substitute(
        name=export.prefix,
        NAME=export.prefix.upper(),
        f="f" * (dtype == np.float32),
        inputs=flat.shape[1],
        steps=len(ys),
        records=",\n".join(map(record, range(len(ys)))),
    )
