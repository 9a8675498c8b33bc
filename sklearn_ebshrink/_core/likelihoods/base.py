"""What a likelihood is, the normal one, and the rows that are fitted under one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..._stored import Stored
from ..data.rows import Rows, Units
from ..utils.arrays import Indices, Mask

Result = TypeVar("Result")


class Likelihood(Stored, ABC):
    """The distribution of the noise ``(x - mu) / sigma``, as a mixture of centred normals.

    Subclass it to shrink under other noise, and name an instance in the ``_likelihood`` of a
    subclass of :class:`AutoShrinker`. The fit of the prior and the posterior then follow.

    See Also
    --------
    Posterior : What a likelihood and a prior give together.
    """

    @property
    def _n_normals(self) -> int:
        """It sets the size of a block of rows, and so affects only speed."""
        return 1

    @abstractmethod
    def normals(self, rows: Rows) -> tuple[ArrayLike, ArrayLike]:
        """Return the weights of the normals, which sum to one, and their standard deviations.

        Each has the shape ``(n_normals,)``, or ``(n_normals, n_rows)`` if it differs by row.
        `rows` may be rescaled or binned, and have no covariates.
        """


class Normal(Likelihood):
    def normals(self, rows: Rows) -> tuple[ArrayLike, ArrayLike]:
        return [1.0], [1.0]


NORMAL = Normal()


def check_likelihood(likelihood: Any, rows: Rows) -> None:
    if not isinstance(likelihood, Likelihood):
        raise ValueError(f"_likelihood must be an instance of Likelihood; got {likelihood!r}.")
    name = f"{type(likelihood).__name__}.normals"
    weights, sds = (np.asarray(each, dtype=float) for each in likelihood.normals(rows))
    shapes = {weights.shape, sds.shape}
    if not weights.ndim or shapes - {weights.shape[:1], (len(weights), len(rows))}:
        raise ValueError(
            f"{name} must return two arrays of the shape (n_normals,) or (n_normals, n_rows); got "
            f"{weights.shape} and {sds.shape} for {len(rows)} rows."
        )
    if not ((weights > 0).all() and np.allclose(weights.sum(axis=0), 1)):
        raise ValueError(f"{name} must first return positive weights that sum to one.")
    if not ((sds > 0) & (sds < np.inf)).all():
        raise ValueError(f"{name} must return positive, finite standard deviations.")


@dataclass(frozen=True)
class Dependence(Stored):
    """Whether the mean and the spread of the prior may depend on sigma.

    Where sigma has degrees of freedom, `on_true_sigma` makes the prior scale with its true value.
    """

    mean: bool = True
    spread: bool = True
    on_true_sigma: bool = False


ANY_DEPENDENCE = Dependence()


@dataclass(frozen=True, eq=False)
class Training(Stored):
    """What an estimator is fitted on.

    Attributes
    ----------
    rows : Rows
        The usable rows, in standard units: finite, with positive sigma.
    units : Units
        The way back to the user's units.
    usable : ndarray of bool
        Which rows of the user's ``X`` they are.
    dependence : object
        Its flags ``mean`` and ``spread`` say whether these may depend on sigma. An ensemble
        turns them off when sigma shares the random error of `x`.
    shared : dict
        Results that the candidates of an ensemble, fitted on the same rows, keep for each other.
    likelihood : Likelihood
        The distribution of the noise.
    """

    rows: Rows
    units: Units
    usable: Mask
    dependence: Dependence = ANY_DEPENDENCE
    shared: dict[Any, Any] = field(default_factory=dict)
    likelihood: Likelihood = NORMAL

    def subset(self, positions: Indices) -> Training:
        """Return the same for some of the rows, whose `positions` are in ascending order."""
        usable = np.zeros(len(self.usable), dtype=bool)
        usable[np.flatnonzero(self.usable)[positions]] = True
        return replace(self, rows=self.rows[positions], usable=usable, shared={})

    def once(self, name: str, compute: Callable[[], Result]) -> Result:
        """Return what `compute` gives, which candidates on the same rows then share by `name`."""
        noise = type(self.likelihood), repr(vars(self.likelihood))  # a user's need not be hashable
        key = name, self.units, self.dependence, noise, self.rows.covariates.shape
        if key not in self.shared:
            self.shared[key] = compute()
        return self.shared[key]
