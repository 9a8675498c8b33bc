"""Shrinking each row toward a centre of its own, which related rows have given it.

For each noise model of the plain estimator, a mixed model gives the centres, and a prior is fitted
about them. The posterior averages over the noise models, and over having the relations or not.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._core.base.centered import GivenNoise, GivenPrior, NoiseModel
from .._core.base.rule import RescaledRule, stein_risk
from .._core.base.shrinker import BaseShrinker
from .._core.bayes.rule import BayesRule
from .._core.data.rows import Centers, Rows
from .._core.posteriors.methods import has_posterior
from .._core.posteriors.part import Distribution, Part
from .._core.posteriors.posterior import Posterior, either
from .._core.related.fit import MixedFit
from .._core.related.formula import Formula, RelatedRoles
from .._core.related.noise_scale import NoiseScale
from .._core.related.positions import Positions
from .._core.related.solved import GroupEffects
from .._core.related.stacking import stacking_share
from .._core.utils.arrays import Array, Indices, Mask
from .._stored import Stored
from ..counts import AutoCountShrinker, CountNoise, CountRule
from ..ensemble import AutoShrinker
from ..noise import MeansRule, ModeratedShrinker, Moderator, StabilizedShrinker

Plain = BaseShrinker | AutoCountShrinker
# The slope of an estimate is taken over this share of sigma.
_DIFFERENCE = 1e-4
# A row's centre is a mean, a variance and a spread.
_CENTER_COLUMNS = 3


def noise_models(
    plain: Plain, follows_size: bool, scaled: Moderator | MeansRule | None = None
) -> Sequence[NoiseModel]:
    """Return those of a fitted estimator. Unless `follows_size`, its standard errors are in doubt.

    `scaled` is its account of the noise for rows with a noise scale.
    """
    if isinstance(plain, ModeratedShrinker) and not isinstance(scaled, MeansRule):
        return plain._noise_models(follows_size, scaled)
    if isinstance(plain, StabilizedShrinker) and not isinstance(scaled, Moderator):
        return plain._noise_models(follows_size, scaled)
    if isinstance(plain, AutoCountShrinker) or (
        isinstance(plain, AutoShrinker) and plain.estimators is None
    ):
        return plain._noise_models(follows_size)
    return [GivenNoise(plain)]


def _read(plain: Plain, X: Array) -> Rows | Array:
    return plain._read_for_relations(X) if isinstance(plain, ModeratedShrinker) else plain._read(X)


@dataclass(frozen=True, eq=False)
class RelatedPrior(Stored):
    """The fit for one noise model."""

    mixed: int  # the position of its mixed model
    prior: RescaledRule[BayesRule] | CountRule | GivenPrior
    share: float  # of the posterior under this noise that uses the centres


@dataclass(frozen=True, eq=False)
class RelatedFit(Stored):
    """It has an entry of `priors` for each of the noise models of `plain`.

    What it says of a row is a line of numbers: a centre from each mixed model, and any noise scale.
    """

    plain: Plain
    follows_size: bool
    noise_scale: NoiseScale | None
    scaled_noise: Moderator | MeansRule | None
    mixed: tuple[MixedFit, ...]
    priors: tuple[RelatedPrior, ...]

    @classmethod
    def of(
        cls, plain: Plain, follows_size: bool, roles: RelatedRoles, at: Positions, X: Array
    ) -> tuple[Self, Array]:
        """Fit informative rows. Also return what the other rows say of each."""
        rows, noise_scale, scaled_noise, last = _read(plain, X), None, None, []
        if isinstance(plain, ModeratedShrinker | StabilizedShrinker) and isinstance(rows, Rows):
            variances = plain._noise_ratios(rows)
            if found := variances and NoiseScale.of(roles, at, variances):
                noise_scale, rows, last = found[0], replace(rows, noise_scale=found[1]), [found[1]]
                scaled_noise = plain._noise_at_scales(rows)
        models = noise_models(plain, follows_size, scaled_noise)
        fits: dict[str, tuple[MixedFit, Centers]] = {}
        priors = []
        for noise in models:
            if noise.name not in fits:
                sized = replace(at, size=noise.sizes(rows))
                formula, placed = Formula.of(roles, sized, noise.size_may_predict)
                fits[noise.name] = MixedFit.of(
                    formula, placed, noise.observations(rows), noise.freedom
                )
            mixed, centers = fits[noise.name]
            prior, gains = noise.fit_prior(rows, centers)
            share = 1.0 if gains is None else stacking_share(gains - mixed.optimism)
            is_related = any(each.name is not None for each in mixed.formula.relations)
            priors.append(RelatedPrior(list(fits).index(noise.name), prior, share * is_related))
        mixed_fits, all_centers = zip(*fits.values(), strict=True)
        fit = cls(plain, follows_size, noise_scale, scaled_noise, mixed_fits, tuple(priors))
        return fit, np.column_stack([*(each.packed() for each in all_centers), *last])

    @property
    def noise_models(self) -> Sequence[NoiseModel]:
        return noise_models(self.plain, self.follows_size, self.scaled_noise)

    @property
    def share(self) -> float:
        """That of the whole posterior which uses the centres."""
        return sum(noise.weight * each.share for noise, each in self._pairs())

    @property
    def given(self) -> GivenPrior | None:
        """The user's own shrinker, if it was fitted about the centres."""
        prior = self.priors[0].prior
        return prior if isinstance(prior, GivenPrior) and self.share else None

    @property
    def variances(self) -> dict[Hashable, float]:
        return dict(self._main.spreads)

    @property
    def effects(self) -> tuple[GroupEffects, ...]:
        return self._main.effects

    def centers(self, at: Positions, X: Array) -> Array:
        """Return what the fitted rows say of new ones."""
        last = [self.noise_scale(at)] if self.noise_scale else []
        rows = self.read(X, np.column_stack([np.empty((len(X), 0)), *last]))
        noise_of = {each.mixed: noise for noise, each in self._pairs()}
        placed = (replace(at, size=noise_of[index].sizes(rows)) for index in range(len(self.mixed)))
        centers = [fit.centers(each).packed() for fit, each in zip(self.mixed, placed, strict=True)]
        return np.column_stack([*centers, *last])

    def read(self, X: Array, centers: Array) -> Rows | Array:
        """Return the rows as the plain estimator reads them, with any noise scale."""
        rows = _read(self.plain, X)
        if self.noise_scale and isinstance(rows, Rows):
            return replace(rows, noise_scale=centers[:, -1])
        return rows

    @property
    def _main(self) -> MixedFit:
        """The mixed model with the most weight."""
        weights = np.bincount(
            [each.mixed for each in self.priors], [n.weight for n in self.noise_models]
        )
        return self.mixed[weights.argmax()]

    def _pairs(self) -> list[tuple[NoiseModel, RelatedPrior]]:
        return list(zip(self.noise_models, self.priors, strict=True))


@dataclass(frozen=True, eq=False)
class CenteredRows:
    rows: Rows | Array  # as the plain estimator reads them
    centers: Array

    def __len__(self) -> int:
        return len(self.centers)

    def __getitem__(self, index: Indices | Mask | slice) -> CenteredRows:
        return CenteredRows(self.rows[index], self.centers[index])

    def of_model(self, mixed: int) -> Centers:
        return Centers(*self.centers[:, _CENTER_COLUMNS * mixed :][:, :_CENTER_COLUMNS].T)


class CenteredRule:
    """The posterior of rows with centres."""

    def __init__(self, fit: RelatedFit) -> None:
        self.pairs = list(zip(fit.noise_models, fit.priors, strict=True))

    @property
    def n_components(self) -> int:
        return sum(
            each.prior.n_components * (each.share > 0) + noise.n_plain_components * (each.share < 1)
            for noise, each in self.pairs
        )

    def distribution(self, table: CenteredRows) -> Distribution:
        parts, shares = [], []
        for noise, each in self.pairs:
            if each.share > 0:
                parts.append(noise.posterior(table.rows, each.prior, table.of_model(each.mixed)))
                shares.append(noise.weight * each.share)
            if each.share < 1:
                parts.append(noise.plain_posterior(table.rows))
                shares.append(noise.weight * (1 - each.share))
        return parts[0] if len(parts) == 1 else parts[0].blend(parts, shares)


@dataclass(frozen=True, eq=False)
class CenteredShrinker:
    """The methods of a fitted shrinker, for the one table whose rows have these `centers`."""

    fit: RelatedFit
    centers: Array

    def __getitem__(self, rows: Indices) -> CenteredShrinker:
        return CenteredShrinker(self.fit, self.centers[rows])

    def predict(self, X: Array) -> Array:
        if self._predicts_posterior_mean:
            return self.posterior(X).mean()
        (noise,), (fitted,) = self.fit.noise_models, self.fit.priors
        assert isinstance(noise, GivenNoise)
        assert isinstance(fitted.prior, GivenPrior)
        table, is_served = self._table(X)
        means, served = self.fit.plain.predict(X), table[is_served]
        assert isinstance(served.rows, Rows)
        if len(served):
            means[is_served] = noise.means(served.rows, fitted.prior, served.of_model(0))
        return means

    def posterior(self, X: Array) -> Posterior:
        table, is_served = self._table(X := X.copy())
        centered = Posterior([Part(CenteredRule(self.fit), table)], np.zeros(len(X), np.int8))
        return (
            centered
            if is_served.all()
            else either(is_served, centered, self.fit.plain.posterior(X))
        )

    def residuals(self, X: Array) -> Array:
        """Return the table that the user's own shrinker takes."""
        (noise,), given, table = self.fit.noise_models, self.fit.given, self._table(X)[0]
        assert isinstance(noise, GivenNoise)
        assert isinstance(table.rows, Rows)
        assert given
        rows = given.residuals(noise.seen(table.rows), table.of_model(0))
        return np.column_stack([rows.x, rows.sigma, rows.covariates])

    @property
    def _predicts_posterior_mean(self) -> bool:
        return not self.fit.given or self.fit.given.shrinker._predicts_posterior_mean

    @property
    def _has_posterior(self) -> bool:
        return has_posterior(self.fit.plain)

    def _losses(self, X: Array, upper_bound: bool = False) -> Array:
        """Return minus the log probability of counts, or SURE. No row's centre has seen it."""
        if isinstance(noise := self.fit.noise_models[0], CountNoise):
            return self._log_losses(noise, X)
        (x, sigma), moved = self._raw(X), X.copy()
        sigma = np.where(sigma < np.inf, sigma, np.nan)
        moved[:, 0] += (step := _DIFFERENCE * np.nan_to_num(sigma))
        slope = (self.predict(moved) - (means := self.predict(X))) / np.where(step > 0, step, 1)
        return stein_risk(sigma, means - x, slope - 1, upper_bound)

    def _raw(self, X: Array) -> tuple[Array, Array]:
        """Return the unshrunk estimates and their standard errors."""
        return self.fit.plain._raw(X)

    def _log_losses(self, noise: CountNoise, X: Array) -> Array:
        (table, is_served), (fitted,) = self._table(X), self.fit.priors
        assert isinstance(table.rows, np.ndarray)
        assert isinstance(fitted.prior, CountRule)
        losses, is_scored = np.full(len(X), np.nan), is_served & noise.informs(table.rows)
        if is_scored.any():
            centers = table.of_model(0)[is_scored]
            logs = noise.log_probabilities(table.rows[is_scored], fitted.prior, centers)
            with np.errstate(divide="ignore"):
                shares = np.log([[1 - fitted.share], [fitted.share]])
            losses[is_scored] = -np.logaddexp(*(shares + logs))
        return losses

    def _table(self, X: Array) -> tuple[CenteredRows, Mask]:
        """Return the rows with their centres, and which of them those serve."""
        rows = self.fit.read(X, self.centers)
        is_served = self.fit.noise_models[0].serves(rows) & ~np.isnan(self.centers[:, 0])
        return CenteredRows(rows, self.centers), is_served
