"""The one K-fold search that tunes every estimator."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from .blocks import run_tasks
from .cells import Resolution
from .folds import check_splitter, split_rows
from .parameters import check_parallel
from .rows import Array, Mask, Rows, Training
from .summaries import robust_sd, spaced_sample
from .ties import Lattice

Grid = dict[str, list[Any]]
# Takes the training rows, the held-out rows and the grid. Returns the held-out rows' losses, a
# line for each candidate in the order of `settings(grid)`, and the weights of those rows.
Losses = Callable[[Rows, Rows, Grid], tuple[Array, Array]]


def settings(grid: Grid) -> list[dict[str, Any]]:
    return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]


@dataclass(frozen=True)
class TemperedScoring:
    """How to score rules that send very noisy rows to the centre.

    Such a row says nothing about which rule is better, but the noise in its SURE would swamp
    the other rows. So no row counts for more than one whose sigma is `ceiling`.
    """

    lattice: Lattice
    ceiling: float

    @classmethod
    def of(cls, rows: Rows) -> TemperedScoring:
        sample = spaced_sample(rows, 10_000)
        return cls(Lattice.of(rows), 3 * np.hypot(robust_sd(sample.x), np.median(sample.sigma)))

    def weights(self, rows: Rows) -> Array:
        return rows.weights * np.minimum(self.ceiling / rows.sigma, 1) ** 2


@dataclass(frozen=True, eq=False)
class HeldOutMoments:
    """Weighted sums, fold by fold, of some per-row terms and of their products."""

    count: Array  # (n_folds,)
    sums: Array  # (n_folds, n_terms)
    products: Array  # (n_folds, n_terms, n_terms)
    # The same sums with each row's weight squared where it is a discount, for standard errors.
    error_count: Array
    error_sums: Array
    error_products: Array

    @property
    def mean(self) -> Array:
        return self.sums.sum(axis=0) / self.count.sum()

    @property
    def second_moments(self) -> Array:
        return self.products.sum(axis=0) / self.count.sum()

    def standard_errors(self, contrasts: Array) -> Array:
        """The standard error of ``contrast @ mean`` for each line of `contrasts`."""
        mean, sums = self.mean, self.error_sums.sum(axis=0)
        squares = self.error_products.sum(axis=0) + self.error_count.sum() * np.outer(mean, mean)
        covariance = (squares - np.outer(mean, sums) - np.outer(sums, mean)) / self.count.sum()
        variance = np.einsum("ij,jk,ik->i", contrasts, covariance, contrasts)
        return np.sqrt(np.maximum(variance, 0) / max(self.count.sum() - 1, 1))


class SearchMixin:
    """Held-out evaluation, for estimators with `cv`, `n_jobs`, `verbose` and `random_state`."""

    cv: Any
    n_jobs: int | None
    verbose: int
    random_state: Any

    def _check_search_parameters(self) -> None:
        check_splitter(self.cv)
        check_parallel(self.n_jobs, self.verbose)

    def _splits(self, data: Training, resolution: Resolution | None) -> Iterable[tuple[Rows, Rows]]:
        return split_rows(data.rows, data.usable, self.cv, self.random_state, resolution)

    def _held_out_moments(
        self,
        terms: Callable[[Rows, Rows], tuple[Array, Array]],
        splits: Iterable[tuple[Rows, Rows]],
    ) -> HeldOutMoments:
        folds = run_tasks(partial(_fold_moments, terms), splits, self.n_jobs, verbose=self.verbose)
        return HeldOutMoments(*map(np.array, zip(*folds, strict=True)))

    def _search(
        self,
        data: Training,
        choices: dict[str, Any],
        losses: Losses | None,
        *,
        resolution: Resolution | None = None,
        se_penalty: float = 0.0,
        prefer_larger: str | None = None,
    ) -> dict[str, Any]:
        """Return the best setting, and record the search in the fitted attributes.

        `choices` maps each parameter to a list of candidates or to its one value. The best
        setting has the least mean loss plus `se_penalty` standard errors. If `prefer_larger` names
        a parameter, its largest value wins among settings within one standard error of the best.
        """
        self._check_search_parameters()
        grid = {name: c if isinstance(c, list) else [c] for name, c in choices.items()}
        tried = settings(grid)
        results: dict[str, Any] = {"params": tried}
        results |= {f"param_{name}": np.array([s[name] for s in tried]) for name in grid}
        if losses and any(isinstance(choice, list) for choice in choices.values()):
            if self.verbose:
                print(f"{type(self).__name__}: {len(tried)} candidates on {len(data.rows)} rows")
            moments = self._held_out_moments(
                partial(_losses_on_grid, losses, grid), self._splits(data, resolution)
            )
            results |= _scores(moments, data.units.scale**2, se_penalty)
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


def _losses_on_grid(losses: Losses, grid: Grid, train: Rows, test: Rows) -> tuple[Array, Array]:
    return losses(train, test, grid)


def _fold_moments(
    terms: Callable[[Rows, Rows], tuple[Array, Array]], train: Rows, test: Rows
) -> list[Any]:
    values, weights = terms(train, test)
    moments = []
    for factor in (weights, weights * np.minimum(weights, 1)):
        weighted = values * factor
        moments += [factor.sum(), weighted.sum(axis=1), weighted @ values.T]
    return moments


def _within_one_standard_error(moments: HeldOutMoments, best: int) -> Mask:
    differences = np.eye(len(moments.mean))
    differences[:, best] -= 1
    return differences @ moments.mean <= moments.standard_errors(differences)


def _scores(moments: HeldOutMoments, loss_unit: float, se_penalty: float) -> dict[str, Any]:
    errors = moments.standard_errors(np.eye(len(moments.mean)))
    criterion = moments.mean + se_penalty * errors
    # Rounding must not decide between equally good candidates: the first of them wins.
    tolerance = 1e-9 * max(np.abs(criterion).min(), 1e-12)
    rank = 1 + (criterion[:, np.newaxis] > criterion + tolerance).sum(axis=1)
    fold_scores = -loss_unit * moments.sums / moments.count[:, np.newaxis]
    return {
        **{f"split{fold}_test_score": scores for fold, scores in enumerate(fold_scores)},
        "mean_test_score": -loss_unit * moments.mean,
        "std_test_score": fold_scores.std(axis=0),
        "sem_test_score": loss_unit * errors,
        "rank_test_score": rank,
    }
