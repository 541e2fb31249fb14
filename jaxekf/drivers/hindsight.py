"""`smooth` and `most_probable` as objects, which a study can score beside its filters."""

import abc
from collections.abc import Sequence
from typing import Any, NoReturn

import jax

from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.model import BaseModel, check_model
from jaxekf.core.modules import changed
from jaxekf.drivers.dataset import Dataset, in_working_type
from jaxekf.drivers.most_probable import most_probable_one
from jaxekf.drivers.result import Result
from jaxekf.drivers.run import forward
from jaxekf.drivers.smooth import check_smoothable, smooth_one
from jaxekf.filters.base import Filter
from jaxekf.filters.estimator import Estimator
from jaxekf.filters.horizon.solve import Solver
from jaxekf.transforms.base import Step, Transform
from jaxekf.transforms.constraints.kinds import Constraint, as_constraint


class Hindsight(Estimator):
    """An estimator that waits for the whole sequence."""

    @abc.abstractmethod
    def of_whole(self, data: Dataset) -> Result:
        """One run's estimates. With constraints, its extras have the fields of `Pinned` too."""

    def init(self, prior: Gaussian) -> NoReturn:
        self._refuse()

    def step(self, state: Any, y: Any, u: Any = None, t: Any = None) -> NoReturn:
        self._refuse()

    def start(self, prior: Gaussian, u: Any, key: Any = None) -> NoReturn:
        self._refuse()

    def _refuse(self) -> NoReturn:
        raise TypeError(
            f"{type(self).__name__} needs the whole sequence, so it serves only in studies and "
            "sweeps. For data of your own, call smooth or most_probable"
        )


class _OfferPinned(Transform):
    def on_estimate(self, state: None, step: Step) -> tuple[None, Step]:
        for name, value in step.pinned._asdict().items() if step.pinned else ():
            step = step.record(f"pinned.{name}", value)
        return state, step

    @property
    def keeps_belief(self) -> bool:
        return True


class Smoother(Hindsight):
    """`smooth` with this filter, to stand among the filters of a study.

    >>> from jaxekf import EKF, Model
    >>> ekf = EKF(Model(lambda x, u, t: x, lambda x, u, t: x, Q=1, R=1))
    >>> filters = {"at once": ekf, "afterwards": Smoother(ekf)}
    """

    filter: Filter

    def __init__(self, filter: Filter) -> None:
        check_smoothable(filter)
        self.filter = filter

    @property
    def model(self) -> BaseModel:
        return self.filter.model

    def check_sizes(self, states: int, steps: int | None) -> None:
        self.filter.check_sizes(states, steps)

    def of_whole(self, data: Dataset) -> Result:
        filter = changed(self.filter, transforms=(*self.filter.transforms, _OfferPinned()))
        extras = jax.eval_shape(
            lambda: forward(*in_working_type(filter, data), lambda record, _: {**record.extras})[3]
        )
        return smooth_one(filter, data, ("mean", "cov", "nis", "dof", *extras))


class MostProbable(Hindsight):
    """`most_probable` with these arguments, to stand among the filters of a study."""

    model: BaseModel
    constraint: Constraint | None
    solver: Solver

    def __init__(
        self,
        model: BaseModel,
        *,
        constraint: Constraint | Sequence[Constraint] | None = None,
        iterations: int = 500,
        tolerance: float | None = None,
    ) -> None:
        check_model(model)
        self.model, self.solver = model, Solver(iterations, tolerance)
        self.constraint = None if constraint is None else as_constraint(constraint)

    def check_sizes(self, states: int, steps: int | None) -> None:
        if steps and self.constraint is not None:
            self.constraint.check_steps(steps)

    def of_whole(self, data: Dataset) -> Result:
        save = ("mean", "cov", "cost", "iterations", "active", "violation")
        pinned = ("pinned.normals", "pinned.variances")
        return most_probable_one(self.model, self.constraint, self.solver, data, save + pinned)
