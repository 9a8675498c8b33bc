"""The default estimator."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._core.base.centered import KnownNoise
from .._core.base.rule import RescaledRule
from .._core.base.shrinker import BaseShrinker
from .._core.base.stack import BaseStack, StackedRule, check_shrinker
from .._core.bayes.own_priors import OwnPriors
from .._core.likelihoods.base import Normal, Training
from .._core.noise.check import check_noise
from .._core.posteriors.methods import has_posterior
from .._core.utils.docs import with_shared_docs
from ..priors import CLOSE
from ._one_variance import WithOneVariance


def default_candidates() -> list[tuple[str, BaseShrinker]]:
    return [
        ("one_prior", CLOSE("averaged", curves=False, widen_rare=True)),
        ("close", CLOSE("averaged", widen_rare=True)),
    ]


@with_shared_docs()
class AutoShrinker(BaseStack):
    """A mixture of several shrinkers, with the weights that minimise held-out SURE.

    Use it unless you have a reason to prefer one method. Its posterior is the weighted mixture of
    its candidates' posteriors, if they all have one, and its estimate is the weighted mean of
    their estimates. With the default candidates, the estimate is the mean of the posterior.

    If sigma or a covariate was computed from `x`, it warns, and no longer lets the prior depend
    on it. Candidates that always follow sigma, as :class:`NEST` does, get no weight. If `x` varies
    too little around a curve in sigma, as with standard errors from a handful of values, the
    default candidates share the posterior evenly with a normal prior under one common variance.

    Parameters
    ----------
    estimators : list of shrinkers or of (name, shrinker) pairs, default=None
        The candidates, with the simplest first. Covariates go to those that use them. The
        default is ``CLOSE("averaged")`` in two forms: "one_prior" has one prior around a linear
        regression, and "close" lets its mean and spread follow sigma and the covariates.
        ``set_params`` replaces a given candidate by its name, or leaves it out with "drop", and
        sets its parameters as ``<name>__<parameter>``.
    se_penalty : float, default=0.5
        A candidate's risk is raised by this many standard errors of its difference from the
        first candidate's, times ``1 + 40 / n``. With few rows, that keeps the weight on the first.
    %(search_parameters)s

    Attributes
    ----------
    estimators_ : list of shrinkers
        The candidates, fitted on all rows. Each takes the same table as the ensemble.
    weights_ : ndarray of shape (n_estimators,)
        Their weights, which are non-negative and sum to one. They come from at most 30,000 rows.
    leaderboard_ : dict of ndarray
        The candidates from best to worst, ready for a data frame: ``name``, held-out ``risk``,
        ``difference_se``, the standard error of its difference from the best, and ``weight``.
    risk_ : float
        The estimated mean squared error of the weighted mean. It is a little optimistic, because
        the weights were chosen on the same folds. It is NaN if sigma fails a check of the noise
        model, or if the estimate is negative, as it can be by chance when the true error is small.
        Rows whose sigma is over three times the spread of `x` count for less, here and above.
        Like :meth:`score`, both are upper bounds for a candidate that falls as `x` rises.
    error_reduction_ : float
        The estimated share of the squared error of raw `x` that is removed. NaN with `risk_`.
    %(diagnostics_attribute)s
    %(shrinker_attributes)s

    See Also
    --------
    AutoCountShrinker : For counts.
    StabilizedShrinker : For a sigma that was computed from `x`, as for rates.
    ModeratedShrinker : For a sigma from a few replicates.
    RegressorShrinker : For covariates with interactions.
    FayHerriot : The standard linear model, and much faster.

    Examples
    --------
    >>> from sklearn_ebshrink import AutoShrinker, datasets
    >>> X, _, _ = datasets.make_nest(prior="two_point", random_state=0)
    >>> model = AutoShrinker().fit(X)
    >>> round(model.error_reduction_, 1)
    0.6
    """

    rule_: RescaledRule[StackedRule | WithOneVariance]

    def __init__(
        self,
        estimators: Sequence[BaseShrinker | tuple[str, BaseShrinker]] | None = None,
        *,
        se_penalty: float = 0.5,
        cv: Any = 5,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self.estimators = estimators
        self.se_penalty = se_penalty
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters, with `deep` also the given candidates and their parameters."""
        parameters = super().get_params(deep=False)
        for name, candidate in self._given_candidates().items() if deep else ():
            parameters.setdefault(name, candidate)
            if isinstance(candidate, BaseShrinker):
                parameters |= {f"{name}__{k}": v for k, v in candidate.get_params().items()}
        return parameters

    def set_params(self, **parameters: Any) -> Self:
        """Set parameters, given candidates by name, and theirs as ``<name>__<parameter>``."""
        own = self.get_params(deep=False)
        super().set_params(**{key: parameters.pop(key) for key in own if key in parameters})
        candidates = self._given_candidates()
        if replaced := {name: parameters.pop(name) for name in candidates if name in parameters}:
            self.estimators = list((candidates | replaced).items())
        candidates |= replaced
        for key, value in parameters.items():
            name, _, parameter = key.partition("__")
            if not isinstance(candidates.get(name), BaseShrinker):
                raise ValueError(
                    f"Invalid parameter {key!r}: AutoShrinker has {list(own)}, and estimators "
                    f"holds {list(candidates)}."
                )
            candidates[name].set_params(**{parameter: value})
        return self

    def _given_candidates(self) -> dict[str, Any]:
        """Unchecked, because only `fit` may complain of a bad parameter."""
        return _by_name(self.estimators) if isinstance(self.estimators, list | tuple) else {}

    def _candidates(self) -> dict[str, BaseShrinker]:
        if self.estimators is None:
            return dict(default_candidates())
        candidates = {k: v for k, v in self._given_candidates().items() if v != "drop"}
        if not candidates:
            raise ValueError(
                f"estimators must be None or a list of shrinkers; got {self.estimators!r}."
            )
        for candidate in candidates.values():
            check_shrinker("estimators", candidate)
        return candidates

    @property
    def _uses_covariates(self) -> bool:
        return any(candidate._uses_covariates for candidate in self._candidates().values())

    @property
    def _has_posterior(self) -> bool:
        return all(c == "drop" or has_posterior(c) for c in self._given_candidates().values())

    @property
    def _predicts_posterior_mean(self) -> bool:
        return all(each._predicts_posterior_mean for each in self._candidates().values())

    def _take_columns_of(self, ensemble: BaseShrinker) -> None:
        super()._take_columns_of(ensemble)
        for member in self.estimators_:
            member._take_columns_of(ensemble)

    def _noise_models(self, follows_size: bool) -> list[KnownNoise]:
        return [KnownNoise(self.rule_, follows_size)]

    def _fit_rule(self, data: Training) -> StackedRule | WithOneVariance:
        self._check_search_parameters()
        candidates = self._candidates()
        shrinkers = tuple(candidates.values())
        is_normal = isinstance(data.likelihood, Normal)
        if not (is_normal or self._predicts_posterior_mean):
            raise ValueError(
                'Only CLOSE("averaged") can be a candidate under other than normal noise.'
            )
        findings = check_noise(data.rows, self._column_names) if is_normal else []
        data, left_out = self._heed(data, findings)
        eligible = np.array([data.dependence.mean or not s._mean_follows_sigma for s in shrinkers])
        eligible |= not eligible.any()  # with nothing else to use, only the warning is left
        stack = StackedRule(shrinkers, np.eye(len(shrinkers))[eligible.argmax()], left_out)
        # Fitting on all rows first reports a candidate's own errors before the longer work.
        stack = stack.fitted(data, self.n_jobs, self.verbose)
        self.estimators_ = list(stack.members)
        for member in self.estimators_:
            member._take_columns_of(self)
        are_equal = self.estimators is None and _are_equal(
            *(m.rule_.standard for m in stack.members)
        )
        stack = self._weighed(stack, data, list(candidates), eligible, are_equal=are_equal)
        is_noisy = any(finding.kind == "sigma" for finding in findings)
        return WithOneVariance.of(stack, data) if is_noisy and self.estimators is None else stack


def _are_equal(straight: OwnPriors, curved: OwnPriors) -> bool:
    """The defaults differ only if the second finds a curve, or sets other rows apart."""
    return not curved.main.location_scale.has_curves and straight.groups == curved.groups


def _by_name(estimators: Sequence[Any]) -> dict[str, Any]:
    """Unnamed candidates take their class's name, and a repeated name gets a number."""
    candidates, seen = {}, Counter[str]()
    for item in estimators:
        is_named = isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], str)
        name, candidate = item if is_named else (type(item).__name__.lower(), item)
        seen[name] += 1
        candidates[name if seen[name] == 1 else f"{name}-{seen[name]}"] = candidate
    return candidates
