"""Gaussians: the one users write, and the one filters carry."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxekf.core.aliases import Setting, StateMatrix, StateVector
from jaxekf.core.arguments.arrays import as_floats, is_traced
from jaxekf.core.covariance import CovarianceForm
from jaxekf.core.covariance.shortcut import carried
from jaxekf.core.spaces import Space


def check_covariance(name: str, value: Setting, may_be_infinite: bool = False) -> None:
    """Refuse a variance, diagonal or (stack of) matrix that is not symmetric semi-definite."""
    if value.ndim >= 2 and value.shape[-1] != value.shape[-2]:
        raise ValueError(f"{name} must be square; got shape {value.shape}")
    if is_traced(value):
        return  # the filter's status reports it instead
    slack, value = np.finfo(value.dtype).eps ** 0.5, np.asarray(value, float)
    if may_be_infinite:  # the rest of such a component's row and column is never read
        unused = (value if value.ndim < 2 else np.diagonal(value, 0, -2, -1)) == np.inf
        unused = unused if value.ndim < 2 else unused[..., None] | unused[..., None, :]
        value = np.where(unused, 0, value)
    if not np.isfinite(value).all():
        hint = (
            ". For what is unknown, give a large variance such as 1e20"
            * np.isinf(value).any().item()
        )
        raise ValueError(f"{name} must be finite; it holds NaN or infinity{hint}")
    variances = value if value.ndim < 2 else np.diagonal(value, axis1=-2, axis2=-1)
    if (variances < 0).any():
        raise ValueError(
            f"{name} must be positive semi-definite; it has the variance {variances.min():g}"
        )
    if value.ndim < 2:
        return
    scale = np.sqrt(variances[..., :, None]) * np.sqrt(variances[..., None, :])
    if (np.abs(value - np.swapaxes(value, -1, -2)) > slack * scale).any():
        raise ValueError(f"{name} must be symmetric; it differs from its transpose")
    correlations = value / np.where(scale > 0, scale, 1)
    if (value[scale == 0] != 0).any() or (np.linalg.eigvalsh(correlations) < -slack).any():
        raise ValueError(
            f"{name} must be positive semi-definite; it has the eigenvalue "
            f"{np.linalg.eigvalsh(value).min():g}"
        )


def _diagonal(variances: Setting, size: int) -> Any:
    where = jnp.where if isinstance(variances, Array) else np.where
    return where(np.eye(size, dtype=bool), variances, 0)


class Gaussian(eqx.Module):
    """A normal distribution over the state.

    Args:
        mean: `(n,)`, or `(runs, n)` for one in each run.
        cov: a number (times I), a vector (the diagonal), `(n, n)` or `(runs, n, n)`.
            It may be singular. For a state in a space, it has the size of an error.
            A variance of `np.inf` makes a prior exactly diffuse in that state.
    """

    mean: Float[Array, "*runs n"]
    cov: Float[Array, "*#runs n n"]
    is_diffuse: bool = eqx.field(static=True, repr=False)
    needs_model: ClassVar[bool] = False  # for its covariance

    def __init__(self, mean: Any, cov: Any) -> None:
        mean, cov = as_floats("mean", mean), as_floats("cov", cov)
        mean = mean.reshape(1) if mean.ndim == 0 else mean
        if mean.ndim > 2 or mean.size == 0:
            raise ValueError(f"mean must have shape (n,) or (runs, n); got {mean.shape}")
        if not is_traced(mean) and not np.isfinite(mean).all():
            raise ValueError("mean must be finite; it holds NaN or infinity")
        n = mean.shape[-1]
        # A smaller one may be for a space, which only the model knows.
        if cov.ndim > 3 or any(not 0 < size <= n for size in cov.shape[-2:]):
            column = mean.ndim == 2 and n == 1
            hint = ". If mean is a column vector, flatten it with .ravel()" if column else ""
            raise ValueError(
                f"cov has shape {cov.shape}; for a mean of shape {mean.shape} expected a number, "
                f"({n},), ({n}, {n}) or (runs, {n}, {n}){hint}"
            )
        check_covariance("cov", cov, may_be_infinite=True)
        self.is_diffuse = not is_traced(cov) and bool(np.isinf(cov).any())
        self.mean = mean.copy()
        self.cov = _diagonal(cov, len(cov) if cov.ndim else n) if cov.ndim < 2 else cov.copy()

    def for_errors_of(self, dim: int, name: str = "prior") -> "Gaussian":
        """With a covariance of that size. One that was given as a number is cut to it."""
        n, size = self.mean.shape[-1], self.cov.shape[-1]
        if size == dim:
            return self
        is_number = (self.cov == _diagonal(self.cov[..., :1, :1], size)).all()
        if size != n or not (is_traced(is_number) or is_number):
            hint = ". For a rotation, give the model a space" * (dim == n)
            raise ValueError(
                f"{name}'s cov has shape {self.cov.shape}; for a mean of shape {self.mean.shape} "
                f"expected a number, ({dim},), ({dim}, {dim}) or (runs, {dim}, {dim}){hint}"
            )
        cut = self.cov[..., :dim, :dim]
        cut = jnp.where(is_number, cut, jnp.nan) if is_traced(is_number) else cut
        return eqx.tree_at(lambda gaussian: gaussian.cov, self, cut)

    @property
    def std(self) -> Float[Array, "*#runs n"]:
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))


def check_prior(
    prior: object, name: str = "prior", one_run: bool = False, may_need_model: bool = False
) -> None:
    if not isinstance(prior, Gaussian):
        raise TypeError(f"{name} must be a Gaussian(mean, cov); got {type(prior).__name__}")
    if prior.needs_model and not may_need_model:
        raise TypeError(f"{name} cannot be Stationary here; pass Stationary(mean).of(model)")
    if one_run and (prior.mean.ndim > 1 or prior.cov.ndim > 2):
        raise ValueError(
            f"{name} must describe one run here; its mean has shape {prior.mean.shape} and its "
            f"cov {prior.cov.shape}"
        )


class Belief(eqx.Module):
    """A `mean`, and a `covariance` in the form that the filter carries. `cov` is its matrix."""

    mean: StateVector
    covariance: CovarianceForm

    def __init__(
        self,
        mean: StateVector,
        covariance: CovarianceForm | None = None,
        *,
        spread: CovarianceForm | None = None,
    ) -> None:
        # `dataclasses.replace(belief, spread=...)` passes both.
        covariance = covariance if spread is None else spread
        if covariance is None:
            raise TypeError("a Belief needs a mean and a covariance")
        self.mean, self.covariance = mean, covariance

    @property
    def spread(self) -> CovarianceForm:
        """Another name for `covariance`."""
        return self.covariance

    @property
    def cov(self) -> StateMatrix:
        return self.covariance.matrix


def moved(space: Space, x: StateVector, shift: StateVector, P: CovarianceForm) -> Belief:
    """The belief `shift` away from `x`. `P` is of steps at `x`, and moves along."""
    P = P if space.is_flat else carried(P, space.carrier(x, shift), shift)
    return Belief(space.plus(x, shift), P)
