"""Changes to a problem that must not change the answer. Each tests a result without knowing it."""

import inspect
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxekf as jx
from jaxekf import spaces
from tests.laws import problems
from tests.laws.table import ESTIMATORS, IN_SPACES, SPACES
from tests.support import STANDARD, unit

pytestmark = pytest.mark.long
SEEDS, SAME = range(3), np.eye(3)


def solved(line, problem):
    filter = line.make(problem)
    save = ("mean", "cov", *["mode_probabilities"] * isinstance(filter, jx.IMM))
    times = problem.times if isinstance(filter.model, jx.ContinuousModel) else None
    out = line.driver(filter, problem.prior, problem.ys, problem.intervals, times, save)
    assert out.status.ok, out.status
    return jax.tree.map(np.asarray, out)


def wrapped(errors):
    return np.column_stack([errors[:, :2], np.angle(np.exp(1j * errors[:, 2]))])


def agree(errors, cov, expected_cov, tolerance):
    deviations = np.sqrt(np.diagonal(expected_cov, 0, 1, 2))
    deviations = deviations + 1e-3 * deviations.max(0)
    scales = deviations[:, :, None] * deviations[:, None, :]
    np.testing.assert_allclose(errors / deviations, 0, atol=tolerance)
    np.testing.assert_allclose((cov - expected_cov) / scales, 0, atol=tolerance)


def same(line, problem, changed, T=SAME, rows=(slice(None), slice(None))):
    """The changed problem has the state T x. `rows` are those of each that correspond."""
    expected, got = (
        jax.tree.map(lambda a, r=r: a[r] if a.ndim else a, solved(line, p))
        for p, r in zip((problem, changed), rows, strict=True)
    )
    inverse = np.linalg.inv(T)
    errors = wrapped(got.mean @ inverse.T - expected.mean)
    agree(errors, inverse @ got.cov @ inverse.T, expected.cov, line.tolerance)
    for name, value in expected.extras.items():
        np.testing.assert_allclose(got.extras[name], value, atol=line.tolerance)


def without(problem, *columns, rows=slice(None)):
    ys = problem.ys.copy()
    ys[rows, columns] = np.nan
    return replace(problem, ys=ys)


def units(line, problem):
    T = np.diag([1e6, 1e-5, 1])
    same(line, problem, problem.in_terms_of(T, np.diag([1, 1e-7, 1e4, 1])), T)


def order(line, problem):
    T = SAME[[1, 0, 2]]
    same(line, problem, problem.in_terms_of(T, np.eye(4)[[3, 1, 2, 0]]), T)


def component_order(line, problem):
    same(line, problem, problem.in_terms_of(SAME, np.eye(4)[[0, 2, 1, 3]]))


def idle_sensor(line, problem):
    """Whatever one that is always missing would measure, and one of infinite variance reads."""
    for column in (0, 1):
        missing, R, C = without(problem, column), problem.R.copy(), problem.C.copy()
        C[column, :2], R[column, column] = 7, 100
        same(line, missing, replace(missing, C=C, R=R.copy()))
        R[column, column] = np.inf
        same(line, missing, replace(problem, C=C, R=R))


def _with_row(problem, time, y):
    """In place of the last, and as the sixth."""
    times, ys = np.insert(problem.times[:-1], 5, time), np.insert(problem.ys[:-1], 5, y, 0)
    return replace(problem, times=times, ys=ys)


_AROUND = (np.r_[:4, 5:11], np.r_[:4, 6:12])


def two_rows(line, problem):
    second = without(problem, 0, 3).ys[4]
    apart = _with_row(without(problem, 1, 2, rows=4), problem.times[4], second)
    if line.driver is not jx.run:  # which would see the last row
        problem = without(problem, 0, 1, 2, 3, rows=-1)
    same(line, problem, apart, rows=_AROUND)


def empty_row(line, problem):
    problem = without(problem, 0, 1, 2, 3, rows=-1)
    same(line, problem, _with_row(problem, problem.times[4] + 0.2, np.nan), rows=_AROUND)


def full_turns(line, problem):
    turns = np.random.default_rng(0).integers(-2, 3, (problems.STEPS, 4)) * [1, 0, 0, 1]
    ys, mean = problem.ys + 2 * np.pi * turns, problem.mean - np.array([0, 0, 2 * np.pi])
    same(line, problem, replace(problem, ys=ys, mean=mean))


def unseen(line, problem):
    alone = np.where(np.equal.outer([1, 0, 0], [1, 0, 0]), 1, 0)
    G, others = problem.G * alone, np.array([0, 1, 1])
    problem = replace(
        problem,
        G=G,
        Q=problem.Q * alone,
        cov=problem.cov * alone,
        C=problem.C * others,
        D=problem.D * others,
        ys=problem.ys * [1, 0.1, 0.1, 1],
    )
    out, gathered = solved(line, problem), problem.times * problem.Q[0, 0]
    variances, slack = (
        out.cov[:, 0, 0],
        0.3 * ("mode_probabilities" in out.extras),
    )  # modes' Q differ
    excess = np.abs(variances - problem.cov[0, 0] - gathered) - slack * gathered
    assert (excess < line.tolerance * variances).all()


def own_data(line, problem):
    """The errors are as large as the covariances say."""
    rng, squares = np.random.default_rng(0), []
    for _ in range(12 if line.tolerance > 0.01 else 40):
        simulated, states = problem.simulated(rng)
        out = solved(line, simulated)
        errors = wrapped(out.mean - states)[..., None]
        squares.append((errors * np.linalg.solve(out.cov, errors)).mean())
    assert np.mean(squares) == pytest.approx(1, abs=0.3)


LAWS = [
    units,
    order,
    component_order,
    idle_sensor,
    two_rows,
    empty_row,
    full_turns,
    unseen,
    own_data,
]


@pytest.mark.parametrize(
    ("name", "law"),
    [
        pytest.param(name, law, id=f"{name}-{law.__name__}")
        for name, line in ESTIMATORS.items()
        for law in LAWS
        if law.__name__ not in line.exempt
    ],
)
def test_vectors(name, law):
    line = ESTIMATORS[name]
    for seed in SEEDS if law is not own_data and line.tolerance < 0.01 else [0]:
        problem = problems.drawn(seed)
        if law not in (own_data, unseen):
            problem = without(problem, 2, 3, rows=2)
            problem.ys[7, 1] += 12 * (line.tolerance < 0.01)  # something for transforms to do
        law(line, problem)


def solved_in(line, world):
    ys, prior = np.hstack([world.sights, world.fixes]), jx.Gaussian(world.mean, world.cov)
    out = line.driver(line.make(world), prior, ys, world.moves)
    assert out.status.ok, out.status
    return np.asarray(out.mean), np.asarray(out.cov)


def same_in(line, world, change):
    (means, covs), (got, got_covs) = (
        solved_in(line, w) for w in (world, world.with_points(change))
    )
    errors = np.array([world.group.minus(a, change(b)) for a, b in zip(got, means, strict=True)])
    agree(errors, got_covs, covs, line.tolerance)


def turned_world(line, world):
    same_in(line, world, world.turned)


def respelt(line, world):
    same_in(line, world, world.respelt)


def unseen_turn(line, world):
    """Without fixes, nothing tells how far the body has turned about the landmark."""
    around = world.around(world.see(world.mean, world.landmark))
    cov = world.cov + np.outer(around, around)
    means, covs = solved_in(line, replace(world, cov=cov, Q=0.0, fixes=np.nan * world.fixes))
    last = world.around(world.see(means[-1], world.landmark))
    information = last @ np.linalg.solve(covs[-1], last)
    assert information == pytest.approx(around @ np.linalg.solve(cov, around), rel=line.leak)


@pytest.mark.parametrize(
    ("name", "space", "law"),
    [
        pytest.param(name, space, law, id=f"{name}-{space}-{law.__name__}")
        for name, (line, listed) in IN_SPACES.items()
        for space in listed
        for law in (turned_world, respelt, unseen_turn)
        if law.__name__ not in line.exempt
    ],
)
def test_spaces(name, space, law):
    for seed in SEEDS[:2]:
        law(IN_SPACES[name][0], SPACES[space].drawn(seed))


def test_the_check_fails_a_right_model_at_its_stated_rate():
    """Two tests at 90 % each."""
    ekf, rng = jx.EKF(unit()), np.random.default_rng(0)
    logs = rng.normal(size=(300, 200)).cumsum(1) + rng.normal(size=(300, 200))
    failed = [not jx.check_consistency(ekf, STANDARD, ys, confidence=0.9).passed for ys in logs]
    assert np.mean(failed) == pytest.approx(0.19, abs=0.06)


def _kinds_in(tree):
    """Of all its parts, and not only of the outermost."""
    kinds = set()
    jax.tree.leaves(tree, is_leaf=lambda part: kinds.add(type(part)))
    return kinds


def test_the_table_has_all_that_is_exported():
    bases = (jx.Estimator, jx.Transform, jx.FadingRule, spaces.Space)
    exported = {getattr(module, name) for module in (jx, spaces) for name in module.__all__}
    wanted = {kind for kind in exported if inspect.isclass(kind) and issubclass(kind, bases)}
    tried = _kinds_in([line.make(problems.drawn(0)) for line in ESTIMATORS.values()])
    tried |= {type(world.space) for world in SPACES.values()} | {
        type(problems.drawn(0).model().states)
    }
    missing = wanted - tried - {*bases, jx.Filter}
    assert not missing, f"add a line to tests/laws/table.py for each of {missing}"
    names = {law.__name__ for law in (*LAWS, turned_world, respelt, unseen_turn)}
    lines = [*ESTIMATORS.values(), *(line for line, _ in IN_SPACES.values())]
    assert all(set(line.exempt) <= names for line in lines)
