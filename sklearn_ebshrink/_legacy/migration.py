"""The names that formats 1 and 2 stored, and the changes that their state needs."""

from __future__ import annotations

import sys
from copy import deepcopy
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from .._stored import Stored
from ..counts._families import FAMILIES, Family
from .summaries import Former

_PACKAGE = "sklearn_ebshrink"
# Where the class of each name in format 2 is today, and of those that a migrated fit holds.
# Edit a module freely, but never a name.
FORMAT_2_MODULES = {
    "_core.base.rule": "RescaledRule",
    "_core.base.shrinker": "BaseShrinker",
    "_core.data.cells": "Cells",
    "_core.data.rows": "Rows Units UserUnits",
    "_core.data.ties": "Lattice",
    "_core.likelihoods.base": "Dependence Training",
    "_core.mixtures.prior": "MixturePrior DensityFloor",
    "_core.noise.groups": "GroupNoise",
    "_core.noise.variance_prior": "Trend VariancePrior",
    "_core.regression.extremes": "CovariateRange RowGroup",
    "_core.regression.least_squares": "Basis Plane",
    "_core.regression.location_scale": "LocationScale Spread",
    "_core.regression.splines": "Curve",
    "_core.smoothing.density": "KernelDensity",
    "_core.smoothing.log_density": "LogKernelDensity",
    "_legacy.around": "FormerCenteredCounts FormerLayout FormerMeans FormerRates FormerRelated",
    "_legacy.effects": "FormerBlock FormerEffects FormerRelation FormerSlopes",
    "_legacy.averaged": "AveragedPosterior Model Models NullStrata",
    "_legacy.counts": (
        "AveragedCountPosterior AutoCountRule LogLink LogitLink RowPrior StackedPrior "
        "Beta Binomial Gamma NegativeBinomial Poisson CountRule"
    ),
    "_legacy.groups": "GroupRule",
    "_legacy.migration": "Finding WithFallback",
    "_legacy.rules": (
        "OwnPrior ModeratedRule StabilizedRule ResidualRule StackedRule FayHerriotRule "
        "NormalPriorRule BayesRule EstimatedModeRule"
    ),
    "_legacy.summaries": "Placeholders SummaryGrid Former",
    "_legacy.vectors": "JointRule ColumnRule VectorRule",
    "counts._auto": "AutoCountShrinker",
    "counts._conjugate": "BetaMixture GammaMixture",
    "counts._nest": "ExponentialFamilyNEST FamilyRule Formula",
    "counts._npmle": "CountNPMLE",
    "counts._row_priors": "Recoding Components RateTrend",
    "ensemble._auto": "AutoShrinker",
    "ensemble._cross_fit": "HashedFolds CrossFit",
    "ensemble._regressor": "RegressorShrinker",
    "groups._encoder": "ShrinkageEncoder",
    "_legacy.categories": "FormerCategories",
    "_legacy.levels": "Covariates LevelEffects",
    "groups._means": "GroupMeans",
    "kernel._base": "TweedieRule Limits",
    "kernel._nest": "NEST",
    "kernel._univariate": "GroupedTweedie PooledTweedie ScaledTweedie",
    "kernel._univariate_density": "GroupedDensity",
    "linear._fay_herriot": "FayHerriot",
    "linear._group_linear": "GroupLinear",
    "linear._minimax_bayes": "MinimaxBayes Direction MinimaxRule",
    "linear._monotone_sure": "MonotoneSURE",
    "linear._parametric_sure": "ParametricSURE",
    "linear._robust": "EffectMoments",
    "linear._simple": "DummyShrinker JamesStein",
    "linear._steinized": "Steinized SubspaceRule",
    "linear._steps": "StepRule",
    "noise._moderated": "ModeratedShrinker",
    "noise._moderation": "Moderator",
    "noise._stabilized": "StabilizedShrinker",
    "noise._stabilizing": "Stabilizer",
    "noise._variance_function": "VarianceFunction",
    "preprocessing._proportions": "ArcsineRate ProportionDifference",
    "priors._close": "CLOSE",
    "priors._npmle": "NPMLE",
    "priors._unimodal": "AdaptiveShrinkage SpikeSlab",
    "tables._covariates": "Categories Numbers",
    "tables._reading": "Reader",
    "tables._report": "Report",
    "tables._roles": "Roles",
    "tables._shrinker": "TableShrinker",
    "vectors._joint": "Frame",
    "vectors._prior": "VectorPrior",
    "vectors._shrinker": "VectorShrinker",
}
_HOMES = {name: module for module, names in FORMAT_2_MODULES.items() for name in names.split()}
# Format 1 named each class by the module that then held it.
FORMAT_1_MODULES = {
    "_core.base": "BaseShrinker",
    "_core.cells": "Cells",
    "_core.prior": "MixturePrior",
    "_core.regression": "Basis Plane",
    "_core.rows": "Units Training Rows",
    "_core.rule": "RescaledRule",
    "_core.ties": "Lattice",
    "_smoothing.density": "KernelDensity",
    "combining._auto": "AutoShrinker",
    "combining._hashing": "HashedFolds",
    "combining._regressor": "CrossFit ResidualRule RegressorShrinker",
    "combining._stacking": "StackedRule",
    "counts._conjugate": "BetaMixture GammaMixture",
    "counts._families": "Beta Binomial Gamma NegativeBinomial Poisson",
    "counts._nest": "FamilyRule Formula ExponentialFamilyNEST",
    "counts._npmle": "CountRule CountNPMLE",
    "kernel._base": "TweedieRule",
    "kernel._limits": "Limits",
    "kernel._nest": "NEST",
    "kernel._univariate": "PooledTweedie ScaledTweedie GroupedTweedie",
    "kernel._univariate_density": "GroupedDensity",
    "linear._fay_herriot": "FayHerriotRule FayHerriot",
    "linear._group_linear": "GroupLinear",
    "linear._minimax_bayes": "MinimaxBayes",
    "linear._monotone_sure": "MonotoneSURE",
    "linear._normal_prior": "NormalPriorRule",
    "linear._parametric_sure": "ParametricSURE",
    "linear._simple": "DummyShrinker JamesStein",
    "linear._steinized": "SubspaceRule Steinized",
    "linear._steps": "StepRule",
    "linear._tan": "Direction MinimaxRule",
    "preprocessing._proportions": "ArcsineRate ProportionDifference",
    "priors._close": "CLOSE",
    "priors._location_scale": "LocationScale Spread",
    "priors._npmle": "NPMLE",
    "priors._rule": "BayesRule DensityFloor",
    "priors._splines": "Curve",
    "priors._unimodal": "AdaptiveShrinkage SpikeSlab",
}
# Private modules that have moved whole.
_MOVED = {"combining._auto": "ensemble._auto", "_multivariate": "vectors._prior"}
_LATER_ROLES = (
    "sd interval margin p_value scale bounds selected suppressed weights control control_se "
    "groups adjust series time location id"
)
# Fields, attributes and constructor parameters that older states lack, with the values that
# reproduce the old behaviour. They apply to subclasses too.
ADDED: dict[str, dict[str, Any]] = {
    "AutoShrinker": {"diagnostics_": []},
    "ShrinkageEncoder": {"smooth": "auto"},
    "StabilizedShrinker": {"bounds": None, "weights_": np.array([0.0, 0, 0, 1])},
    "TableShrinker": {"level": 0.95} | dict.fromkeys(_LATER_ROLES.split()),
    "AutoCountShrinker": {"suppressed": None},
    "Roles": {"settings": {}, "errors": (), "raters": ()},
    "Report": {"assumed": "", "relations": ""},
    "VectorShrinker": {"n_metrics": None},
    "Reader": {"within": None},
    "StepRule": {"mean": None},
    "RateTrend": {"sizes": None, "unsupported": None},
    "NEST": {"sigma_kernel": "linear", "sigma_kernel_": "linear"},
    "NPMLE": {"widen_rare": False},
    "CLOSE": {"widen_rare": False},
    "StackedRule": {"left_out": (), "for_posterior": None},
    "BayesRule": {"averaged": None, "on_true_sigma": False, "least_sigma": 0.0, "own_priors": ()},
    "LocationScale": {"covariate_range": None, "sigmas": None},
    "NormalPriorRule": {"averaged": None},
    "CountRule": {"averaged": None},
    "FayHerriotRule": {"moments": None},
    "Training": {"shared": {}},
    "Curve": {"variances": None},
    "Spread": {"error": 0.0},
}
# Old names of fields, and today's. An old name must not be used again in its class.
RENAMED: dict[str, dict[str, str]] = {
    "BayesRule": {"frame": "location_scale"},
}


class Finding(Stored):
    """Its words are in ``diagnostics_``, and nothing else reads it."""


class WithFallback(Stored):
    main: Any
    fallback: Any


def old_class(name: str) -> type | None:
    return getattr(import_module(f"{_PACKAGE}.{_HOMES[name]}"), name) if name in _HOMES else None


def migrated(target: Stored, state: dict[str, Any]) -> dict[str, Any]:
    ours = [
        cls.__name__ for cls in type(target).__mro__ if cls.__module__.startswith(f"{_PACKAGE}.")
    ]
    is_fitted = "n_features_in_" in state
    for name in ours:
        state = {RENAMED.get(name, {}).get(key, key): value for key, value in state.items()}
        for key, value in ADDED.get(name, {}).items():
            # A fitted attribute would make an unfitted estimator look fitted.
            if is_fitted or not key.endswith("_"):
                state.setdefault(key, deepcopy(value))
    if isinstance(family := state.get("family"), Family):
        state["family"] = next(name for name, f in FAMILIES.items() if isinstance(family, type(f)))
    # What has moved is left as None, so that a refit leaves no part of the old fit behind.
    if is_fitted and "PosteriorShrinker" in ours:
        state |= {"_former": Former(state.get("_summary_grid")), "_summary_grid": None}
    if is_fitted and "TableShrinker" in ours:
        state |= {"_fallback": getattr(state["_model"], "fallback", None), "_model": None}
    if is_fitted and "ShrinkageEncoder" in ours:
        state["_ordinal"] = None
    return state


def install_old_names() -> None:
    """Make each class importable from where format 1 looks for it."""
    import_module(f"{_PACKAGE}.combining")
    for old, new in _MOVED.items():
        sys.modules[f"{_PACKAGE}.{old}"] = import_module(f"{_PACKAGE}.{new}")
    for path, names in FORMAT_1_MODULES.items():
        module = _module_or_stand_in(f"{_PACKAGE}.{path}")
        for name in names.split():
            vars(module).setdefault(name, old_class(name))


def _module_or_stand_in(path: str) -> ModuleType:
    try:
        return import_module(path)
    except ModuleNotFoundError:
        _module_or_stand_in(path.rpartition(".")[0])  # importing a module imports its package
        return sys.modules.setdefault(path, ModuleType(path))
