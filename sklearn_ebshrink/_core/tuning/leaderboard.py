"""What the estimators that weigh candidates report, and how they treat weak evidence."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..utils.arrays import Array

# Below about this many rows, standard errors are themselves too uncertain to take at face value.
_FEW_ROWS = 40
# What the default candidates are, for summaries and plots.
MEANINGS = {
    "normal": "a normal prior",
    "close_normal": "a normal prior that follows the standard error",
    "smooth_npmle": "a smooth prior of any shape",
    "close_npmle": "a prior of any shape that follows the standard error",
    "npmle": "a prior of any shape",
    "student": "a prior of any shape, with t noise",
    "student_scaled": "a prior that scales with the variance, with t noise",
    "close": "a prior of any shape that follows the moderated standard error",
    "one_variance": "a prior of any shape, with one variance for all rows",
    "conjugate": "a gamma or beta prior",
    "regression": "a gamma or beta prior that follows the covariates",
    "curves": "a gamma or beta prior that follows size and any covariates",
    "curves_npmle": "a prior of any shape that follows size and any covariates",
    "columns": "each estimate by itself",
    "mixture": "a joint mixture of normals",
    "curves_normal": "a joint normal prior that follows the standard errors",
    "curves_mixture": "a joint mixture that follows the standard errors",
}


def penalty_for(se_penalty: float, n_rows: int) -> float:
    """How many standard errors of its advantage over the simplest one a candidate pays."""
    return se_penalty * (1 + _FEW_ROWS / n_rows)


def leaderboard(
    names: Sequence[str], risks: Array, difference_errors: Array, weights: Array
) -> dict[str, np.ndarray]:
    order = np.argsort(risks, kind="stable")
    columns = {"name": names, "risk": risks, "difference_se": difference_errors, "weight": weights}
    return {title: np.array(column)[order] for title, column in columns.items()}
