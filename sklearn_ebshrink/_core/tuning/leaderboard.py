"""What the estimators that weigh candidates report, and how they treat weak evidence."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..utils.arrays import Array

# Below about this many rows, standard errors are themselves too uncertain to take at face value.
_FEW_ROWS = 40


def penalty_for(se_penalty: float, n_rows: int) -> float:
    """How many standard errors of its advantage over the simplest one a candidate pays."""
    return se_penalty * (1 + _FEW_ROWS / n_rows)


def leaderboard(
    names: Sequence[str], risks: Array, difference_errors: Array, weights: Array
) -> dict[str, np.ndarray]:
    order = np.argsort(risks, kind="stable")
    columns = {"name": names, "risk": risks, "difference_se": difference_errors, "weight": weights}
    return {title: np.array(column)[order] for title, column in columns.items()}
