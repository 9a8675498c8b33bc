"""The one K-fold search that tunes every estimator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import ParameterGrid

from ..data.cells import Resolution
from ..data.rows import Rows
from ..data.units import Training
from ..utils.arrays import Array, Mask
from ..utils.parameters import check_parallel
from .folds import Splits, check_splitter
from .moments import HeldOutMoments, Terms, held_out_moments

# Scores that differ by less than this share, or than the floor under it, are equal.
_TIED_SHARE, _LEAST_SCORE = 1e-9, 1e-12

Grid = dict[str, list[Any]]
# Takes the training rows, the held-out rows and the grid. Returns the held-out rows' losses, a
# line for each candidate in the order of `ParameterGrid`, and the weights of those rows.
Losses = Callable[[Rows, Rows, Grid], tuple[Array, Array]]


@dataclass(frozen=True)
class Penalty:
    """What a setting pays for the uncertainty of its mean loss."""

    n_errors: float = 0.0
    least_loss: float = -np.inf  # a mean below what is possible shows luck, not merit
    against_last: bool = False

    def criterion(self, moments: HeldOutMoments) -> Array:
        if self.n_errors == 0:
            return moments.mean
        contrasts = np.eye(len(moments.mean))
        errors = moments.standard_errors(contrasts)
        if self.against_last:
            # Its own error favours a setting that hardly shrinks, and this one the last setting.
            errors = (errors + moments.standard_errors(contrasts - contrasts[-1])) / 2
        return np.maximum(moments.mean, self.least_loss) + self.n_errors * errors


NO_PENALTY = Penalty()


class SearchMixin:
    """Held-out evaluation, for estimators with `cv`, `n_jobs`, `verbose` and `random_state`."""

    cv: Any
    n_jobs: int | None
    verbose: int
    random_state: Any

    def _check_search_parameters(self) -> None:
        check_splitter(self.cv)
        check_parallel(self.n_jobs, self.verbose)

    def _held_out_moments(
        self, terms: Terms, data: Training, resolution: Resolution | None = None
    ) -> HeldOutMoments:
        splits = Splits(data, self.cv, self.random_state, resolution)
        return held_out_moments(terms, splits, self.n_jobs, self.verbose)

    def _search(
        self,
        data: Training,
        choices: dict[str, Any] | list[dict[str, Any]],
        losses: Losses | None,
        *,
        resolution: Resolution | None = None,
        penalty: Penalty = NO_PENALTY,
        prefer_larger: str | None = None,
    ) -> dict[str, Any]:
        """Return the best setting, and record the search in the fitted attributes.

        `choices` maps each parameter to a list of candidates or to its one value, and may be a
        list of such maps. The best setting has the least penalised loss. If `prefer_larger` names
        a parameter, its largest value wins among settings within one standard error of the best.
        """
        self._check_search_parameters()
        parts = choices if isinstance(choices, list) else [choices]
        grids = [{k: c if isinstance(c, list) else [c] for k, c in part.items()} for part in parts]
        tried = list(ParameterGrid(grids))
        results: dict[str, Any] = {"params": tried}
        results |= {f"param_{name}": np.array([s[name] for s in tried]) for name in grids[0]}
        if losses and (len(parts) > 1 or any(isinstance(c, list) for c in parts[0].values())):
            if self.verbose:
                print(f"{type(self).__name__}: {len(tried)} candidates on {len(data.rows)} rows")
            moments = self._held_out_moments(
                partial(_losses_on_grids, losses, grids), data, resolution
            )
            results |= _scores(moments, data.units.scale**2, penalty)
            best = int(results["rank_test_score"].argmin())
            if prefer_larger:
                close = _within_one_standard_error(moments, best)
                best = int(np.where(close, results[f"param_{prefer_larger}"], -np.inf).argmax())
        else:
            results |= {"mean_test_score": np.array([np.nan]), "rank_test_score": np.array([1])}
            best = 0
        self.cv_results_ = results
        self.best_params_ = tried[best]
        self.best_score_ = float(results["mean_test_score"][best])
        for name, value in tried[best].items():
            setattr(self, f"{name}_", value)
        return tried[best]


def draws_own_folds(estimator: Any) -> bool:
    """Whether `cv` is a number, in the estimator and in each one inside it."""
    parts = [estimator, *estimator.get_params().values()]
    return all(isinstance(part.cv, Integral) for part in parts if isinstance(part, SearchMixin))


def _losses_on_grids(
    losses: Losses, grids: list[Grid], train: Rows, test: Rows
) -> tuple[Array, Array]:
    values, weights = zip(*(losses(train, test, grid) for grid in grids), strict=True)
    return np.vstack(values), weights[0]


def _within_one_standard_error(moments: HeldOutMoments, best: int) -> Mask:
    differences = np.eye(len(moments.mean))
    differences[:, best] -= 1
    return differences @ moments.mean <= moments.standard_errors(differences)


def _scores(moments: HeldOutMoments, loss_unit: float, penalty: Penalty) -> dict[str, Any]:
    errors, criterion = (
        moments.standard_errors(np.eye(len(moments.mean))),
        penalty.criterion(moments),
    )
    # Rounding must not decide between equally good candidates: the first of them wins.
    tolerance = _TIED_SHARE * max(np.abs(criterion).min(), _LEAST_SCORE)
    rank = 1 + (criterion[:, np.newaxis] > criterion + tolerance).sum(axis=1)
    fold_scores = -loss_unit * moments.sums / moments.count[:, np.newaxis]
    return {
        **{f"split{fold}_test_score": scores for fold, scores in enumerate(fold_scores)},
        "mean_test_score": -loss_unit * moments.mean,
        "std_test_score": fold_scores.std(axis=0),
        "sem_test_score": loss_unit * errors,
        "rank_test_score": rank,
    }
