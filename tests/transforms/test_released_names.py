"""Transforms that were written when a belief's covariance was called `spread`."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import pytest

import jaxekf as jx
from jaxekf.core.covariance import Full
from jaxekf.core.linearization import Linearization
from jaxekf.core.update import update

MEAN, OLD, NEW = jnp.zeros(1), Full(jnp.eye(1)), Full(2 * jnp.eye(1))


def test_a_belief_takes_and_gives_its_spread():
    belief = jx.Belief(mean=MEAN, spread=OLD)
    assert belief.spread is belief.covariance is OLD
    assert dataclasses.replace(belief, spread=NEW).cov == 2
    assert dataclasses.replace(belief, covariance=NEW).cov == 2
    assert eqx.tree_at(lambda belief: belief.spread, belief, NEW).cov == 2
    with pytest.raises(TypeError, match="needs a mean and a covariance"):
        jx.Belief(MEAN)


def test_an_update_gives_its_spread():
    output = Linearization(MEAN, MEAN, jnp.eye(1), OLD)
    assert update(OLD, output, MEAN, jnp.ones(1, bool)).spread.matrix == 0.5
