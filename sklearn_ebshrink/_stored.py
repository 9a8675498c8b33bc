"""The stored format: the names under which classes are pickled, and the migrations.

A pickled estimator names this module and no other of the package, so it must never move, and
every other private file and class may. It looks classes up by path, so they can all import it.
"""

from __future__ import annotations

import sys
from copy import deepcopy
from importlib import import_module
from types import ModuleType
from typing import Any, SupportsIndex, cast

# Raise it in a release that stores anything new, so that earlier releases refuse its files.
FORMAT_VERSION = 2
_PACKAGE = "sklearn_ebshrink"

# Each stored name, and where its class is today. Edit a path freely, but never a name.
CLASSES = {
    "RescaledRule": "_core.base.rule.RescaledRule",
    "BaseShrinker": "_core.base.shrinker.BaseShrinker",
    "Cells": "_core.data.cells.Cells",
    "Placeholders": "_core.data.placeholders.Placeholders",
    "Rows": "_core.data.rows.Rows",
    "Lattice": "_core.data.ties.Lattice",
    "Dependence": "_core.data.units.Dependence",
    "Training": "_core.data.units.Training",
    "Units": "_core.data.units.Units",
    "UserUnits": "_core.data.units.UserUnits",
    "MixturePrior": "_core.mixtures.prior.MixturePrior",
    "Finding": "_core.noise.findings.Finding",
    "AveragedPosterior": "_core.posteriors.averaged.AveragedPosterior",
    "Model": "_core.posteriors.models.Model",
    "Models": "_core.posteriors.models.Models",
    "Moderator": "_core.noise.moderation.Moderator",
    "Stabilizer": "_core.noise.stabilizing.Stabilizer",
    "VarianceFunction": "_core.noise.variance_function.VarianceFunction",
    "Trend": "_core.noise.variance_prior.Trend",
    "VariancePrior": "_core.noise.variance_prior.VariancePrior",
    "AveragedCountPosterior": "counts._averaged.AveragedCountPosterior",
    "EffectMoments": "linear._robust.EffectMoments",
    "SummaryGrid": "_core.posteriors.summary_grid.SummaryGrid",
    "NullStrata": "_core.posteriors.strata.NullStrata",
    "CovariateRange": "_core.regression.extremes.CovariateRange",
    "RowGroup": "_core.regression.extremes.RowGroup",
    "OwnPrior": "priors._bayes_rule.OwnPrior",
    "Basis": "_core.regression.least_squares.Basis",
    "Plane": "_core.regression.least_squares.Plane",
    "Curve": "_core.regression.splines.Curve",
    "KernelDensity": "_core.smoothing.density.KernelDensity",
    "LogKernelDensity": "_core.smoothing.log_density.LogKernelDensity",
    "AutoShrinker": "combining._auto.AutoShrinker",
    "ShrinkageEncoder": "combining._encoder.ShrinkageEncoder",
    "GroupMeans": "combining._group_means.GroupMeans",
    "GroupRule": "combining._group_rule.GroupRule",
    "GroupNoise": "_core.noise.groups.GroupNoise",
    "HashedFolds": "combining._hashing.HashedFolds",
    "ModeratedRule": "combining._variance_models.ModeratedRule",
    "ModeratedShrinker": "combining._moderated.ModeratedShrinker",
    "StabilizedRule": "combining._restoring.StabilizedRule",
    "StabilizedShrinker": "combining._stabilized.StabilizedShrinker",
    "CrossFit": "combining._regressor.CrossFit",
    "RegressorShrinker": "combining._regressor.RegressorShrinker",
    "ResidualRule": "combining._regressor.ResidualRule",
    "StackedRule": "combining._stacking.StackedRule",
    "AutoCountRule": "counts._auto.AutoCountRule",
    "AutoCountShrinker": "counts._auto.AutoCountShrinker",
    "Recoding": "counts._screening.Recoding",
    "LogLink": "counts._links.LogLink",
    "LogitLink": "counts._links.LogitLink",
    "Components": "counts._row_priors.Components",
    "RateTrend": "counts._row_priors.RateTrend",
    "RowPrior": "counts._row_priors.RowPrior",
    "StackedPrior": "counts._row_priors.StackedPrior",
    "BetaMixture": "counts._conjugate.BetaMixture",
    "GammaMixture": "counts._conjugate.GammaMixture",
    "Beta": "counts._families.Beta",
    "Binomial": "counts._families.Binomial",
    "Gamma": "counts._families.Gamma",
    "NegativeBinomial": "counts._families.NegativeBinomial",
    "Poisson": "counts._families.Poisson",
    "ExponentialFamilyNEST": "counts._nest.ExponentialFamilyNEST",
    "FamilyRule": "counts._nest.FamilyRule",
    "Formula": "counts._nest.Formula",
    "CountNPMLE": "counts._npmle.CountNPMLE",
    "CountRule": "counts._npmle.CountRule",
    "TweedieRule": "kernel._base.TweedieRule",
    "Limits": "kernel._limits.Limits",
    "NEST": "kernel._nest.NEST",
    "GroupedTweedie": "kernel._univariate.GroupedTweedie",
    "PooledTweedie": "kernel._univariate.PooledTweedie",
    "ScaledTweedie": "kernel._univariate.ScaledTweedie",
    "GroupedDensity": "kernel._univariate_density.GroupedDensity",
    "FayHerriot": "linear._fay_herriot.FayHerriot",
    "FayHerriotRule": "linear._fay_herriot.FayHerriotRule",
    "GroupLinear": "linear._group_linear.GroupLinear",
    "MinimaxBayes": "linear._minimax_bayes.MinimaxBayes",
    "MonotoneSURE": "linear._monotone_sure.MonotoneSURE",
    "NormalPriorRule": "linear._normal_prior.NormalPriorRule",
    "ParametricSURE": "linear._parametric_sure.ParametricSURE",
    "DummyShrinker": "linear._simple.DummyShrinker",
    "JamesStein": "linear._simple.JamesStein",
    "Steinized": "linear._steinized.Steinized",
    "SubspaceRule": "linear._steinized.SubspaceRule",
    "StepRule": "linear._steps.StepRule",
    "Direction": "linear._tan.Direction",
    "MinimaxRule": "linear._tan.MinimaxRule",
    "ArcsineRate": "preprocessing._proportions.ArcsineRate",
    "ProportionDifference": "preprocessing._proportions.ProportionDifference",
    "CLOSE": "priors._close.CLOSE",
    "LocationScale": "_core.regression.location_scale.LocationScale",
    "Spread": "_core.regression.location_scale.Spread",
    "NPMLE": "priors._npmle.NPMLE",
    "BayesRule": "priors._bayes_rule.BayesRule",
    "DensityFloor": "_core.mixtures.floor.DensityFloor",
    "AdaptiveShrinkage": "priors._unimodal.AdaptiveShrinkage",
    "EstimatedModeRule": "priors._unimodal.EstimatedModeRule",
    "Categories": "tables._covariates.Categories",
    "Covariates": "tables._covariates.Covariates",
    "Numbers": "tables._covariates.Numbers",
    "LevelEffects": "tables._level_effects.LevelEffects",
    "Reader": "tables._reading.Reader",
    "Report": "tables._report.Report",
    "Roles": "tables._roles.Roles",
    "WithFallback": "tables._fallback.WithFallback",
    "TableShrinker": "tables._shrinker.TableShrinker",
    "Frame": "vectors._joint.Frame",
    "JointRule": "vectors._joint.JointRule",
    "VectorPrior": "vectors._prior.VectorPrior",
    "ColumnRule": "vectors._rule.ColumnRule",
    "VectorRule": "vectors._rule.VectorRule",
    "VectorShrinker": "vectors._shrinker.VectorShrinker",
    "SpikeSlab": "priors._unimodal.SpikeSlab",
}
_NAMES = {f"{_PACKAGE}.{path}": name for name, path in CLASSES.items()}

# Fields, attributes and constructor parameters that older states lack, with the values that
# reproduce the old behaviour. They apply to subclasses too.
ADDED: dict[str, dict[str, Any]] = {
    "Rows": {"df": None, "observed": None, "known": None, "offset": None},
    "AutoShrinker": {"diagnostics_": []},
    "NEST": {"sigma_kernel": "linear", "sigma_kernel_": "linear"},
    "NPMLE": {"widen_rare": False},
    "CLOSE": {"widen_rare": False},
    "StackedRule": {"left_out": (), "for_posterior": None},
    "BayesRule": {"averaged": None, "on_true_sigma": False, "least_sigma": 0.0, "own_priors": ()},
    "LocationScale": {"covariate_range": None},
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


class Stored:
    """Pickles an object under its stored name, and migrates its state when it is opened."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if (name := stored_name(type(self))) is None:  # a user's subclass, under its own name
            return super().__reduce_ex__(protocol)
        return new, (name,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return {**cast(Any, super().__getstate__() or {}), "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if state.pop("_format_version", 1) > FORMAT_VERSION:  # format 1 marked estimators only
            raise _from_later_release(type(self).__name__)
        for name in filter(None, map(stored_name, type(self).__mro__)):
            state = {RENAMED.get(name, {}).get(key, key): value for key, value in state.items()}
            for key, value in ADDED.get(name, {}).items():
                # A fitted attribute would make an unfitted estimator look fitted.
                if not key.endswith("_") or "n_features_in_" in state:
                    state.setdefault(key, deepcopy(value))
        # Frozen dataclasses refuse setattr.
        getattr(super(), "__setstate__", vars(self).update)(state)


def new(name: str) -> Any:
    """An empty object of a stored class. Pickles call this, so it keeps its name."""
    if name not in CLASSES:
        raise _from_later_release(name)
    return object.__new__(stored_class(name))


def stored_class(name: str) -> type:
    module, _, attribute = CLASSES[name].rpartition(".")
    return getattr(import_module(f"{_PACKAGE}.{module}"), attribute)


def stored_name(cls: type) -> str | None:
    return _NAMES.get(f"{cls.__module__}.{cls.__qualname__}")


def install_format_1_names() -> None:
    """Make each class importable from where format 1 looks for it."""
    for path, names in FORMAT_1_MODULES.items():
        module = _module_or_stand_in(f"{_PACKAGE}.{path}")
        for name in names.split():
            vars(module).setdefault(name, stored_class(name))


def _module_or_stand_in(path: str) -> ModuleType:
    try:
        return import_module(path)
    except ModuleNotFoundError:
        _module_or_stand_in(path.rpartition(".")[0])  # importing a module imports its package
        return sys.modules.setdefault(path, ModuleType(path))


def _from_later_release(name: str) -> ValueError:
    return ValueError(
        f"This {name} was stored by a later release of sklearn-ebshrink. Upgrade to open it."
    )
