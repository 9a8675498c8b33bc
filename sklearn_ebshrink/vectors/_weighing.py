"""The joint candidates, and their weights against the entries taken one by one."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .._core.base.rule import RescaledRule
from .._core.data.ordering import in_standard_order
from .._core.data.rows import Rows
from .._core.data.units import UserUnits
from .._core.tuning.simplex import TIE_BREAK, minimize_on_simplex
from .._core.utils.arrays import Array, Mask
from ..combining import AutoShrinker
from ._deconvolution import MixtureFit
from ._joint import Frame, JointRule
from ._rows import VectorRows, in_blocks
from ._rule import ColumnRule
from ._structures import (
    Structure,
    best_structure,
    fit_mixture,
    fit_normal,
    with_cautious_correlations,
)

# One entry shows less than all do together, so it must show more to get weights of its own.
_OWN_WEIGHTS_PENALTY = 3
# Lesser weights change little, and each rule in use slows every prediction.
_LEAST_WEIGHT = 0.02
# The rules differ far more on a missing entry, so there a small weight would stretch the intervals.
_LEAST_WEIGHT_FOR_MISSING = 0.15


@dataclass(frozen=True, eq=False)
class JointCandidate:
    frame: Frame
    structure: Structure | None  # of the mixture, or None for one normal


def joint_candidates(
    rows: VectorRows, columns: Sequence[AutoShrinker]
) -> dict[str, JointCandidate]:
    """Those whose names start with "curves" let each entry's prior follow its sigma."""
    curves = tuple(column._fitted_curves for column in columns)
    frames = {"": Frame.of(rows)} | ({"curves_": Frame.of(rows, curves)} if any(curves) else {})
    candidates = {}
    for prefix, frame in frames.items():
        candidates[f"{prefix}normal"] = JointCandidate(frame, None)
        if structure := best_structure(frame.standardize(rows)[0]):
            candidates[f"{prefix}mixture"] = JointCandidate(frame, structure)
    return candidates


def fit_joint(candidates: Iterable[JointCandidate], rows: VectorRows) -> list[JointRule]:
    rules, normals = [], dict[Frame, MixtureFit]()
    for candidate in candidates:
        standard = candidate.frame.standardize(rows)[0]
        if candidate.frame not in normals:
            normals[candidate.frame] = fit_normal(standard)
        normal, structure = normals[candidate.frame], candidate.structure
        fit = (
            fit_mixture(standard, normal, structure)
            if structure
            else with_cautious_correlations(normal)
        )
        rules.append(JointRule.of(candidate.frame, fit, rows))
    return rules


def held_out_terms(
    columns: Sequence[AutoShrinker],
    candidates: Sequence[JointCandidate],
    correlation: Array | None,
    typical_sigmas: Array,
    ceilings: Array,
    packed_train: Rows,
    packed_test: Rows,
) -> Array:
    """Each rule's scaled SURE and shift, and then its squared and plain error on a hidden entry.

    The shape is ``(4, n_rules, n_entries, n_rows)``.
    """
    train, test = (VectorRows.unpacked(part, correlation) for part in (packed_train, packed_test))
    rules = []
    for j, column in enumerate(columns):
        entry = in_standard_order(train.entry(j)[train.seen[j]])
        refitted = (
            RescaledRule(column._rule_refitted_on(entry), UserUnits()) if len(entry) > 1 else None
        )
        rules.append(refitted or column.rule_)
    fitted: list[ColumnRule | JointRule] = [ColumnRule(tuple(rules)), *fit_joint(candidates, train)]
    shifts, covariances = np.swapaxes([in_blocks(rule.shift, test) for rule in fitted], 0, 1)
    # Every entry counts alike, whatever its units, and no very noisy value dominates.
    factor = np.minimum(1, ceilings[:, np.newaxis] / test.sigma) / typical_sigmas[:, np.newaxis]
    noise = factor * np.where(test.seen, test.sigma, 0)
    risks = noise**2 + (factor * shifts) ** 2 + 2 * factor**2 * covariances
    errors = _errors_on_hidden_entries(fitted, test, candidates[0].frame.scale)
    return np.array([risks, factor * shifts, errors**2, errors])


def _errors_on_hidden_entries(
    rules: Sequence[ColumnRule | JointRule], rows: VectorRows, scale: Array
) -> Array:
    """SURE cannot judge a missing entry, so each row hides one in turn."""
    size = len(rows.x)
    hidden = np.arange(len(rows)) % size == np.arange(size)[:, np.newaxis]
    guesses = np.array([in_blocks(rule.shift, rows.hiding(hidden))[0] for rule in rules])
    return hidden * (guesses - rows.x) / np.hypot(scale[:, np.newaxis], rows.sigma)


def weights_for_missing(squares: Array, errors: Array, eligible: Mask, penalty: float) -> Array:
    weights, first = np.zeros(len(eligible)), np.eye(eligible.sum())[0]
    weights[eligible] = _best_weights(squares[eligible], errors[eligible], first, penalty)
    weights[weights < _LEAST_WEIGHT_FOR_MISSING] = 0
    return weights / weights.sum()


def stacking_weights(risks: Array, shifts: Array, penalty: float) -> Array:
    """Weights for all entries together, which start from the first rule. Then each entry's own."""
    common = _best_weights(risks, shifts, np.eye(len(risks))[0], penalty)
    entries = (np.s_[:, [j]] for j in range(risks.shape[1]))
    own = [
        _best_weights(risks[j], shifts[j], common, _OWN_WEIGHTS_PENALTY * penalty) for j in entries
    ]
    weights = np.where(np.array(own) < _LEAST_WEIGHT, 0, own).T
    return weights / weights.sum(axis=0)


def difference_errors(risks: Array, reference: Array) -> Array:
    totals = risks.mean(axis=1)
    return (totals - reference @ totals).std(axis=1) / np.sqrt(max(totals.shape[1] - 1, 1))


def _best_weights(risks: Array, shifts: Array, reference: Array, penalty: float) -> Array:
    """The reference is a choice of its own, and each rule pays for its uncertain gain over it."""
    flat = shifts.reshape(len(shifts), -1)
    products, choices = flat @ flat.T / flat.shape[1], np.vstack([reference, np.eye(len(risks))])
    linear = choices @ (risks.mean(axis=(1, 2)) - np.diag(products)) + TIE_BREAK * np.arange(
        len(choices)
    )
    linear[1:] += penalty * difference_errors(risks, reference)
    return minimize_on_simplex(choices @ products @ choices.T, linear) @ choices
