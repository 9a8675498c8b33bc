from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_ebshrink import Rows, Units
from sklearn_ebshrink._core.data.cells import Cells, Resolution, bin_rows
from sklearn_ebshrink._core.data.sampling import spaced_sample
from sklearn_ebshrink._core.regression.least_squares import Plane

NUMBERS = np.arange(1.0, 601)
ROWS = Rows(NUMBERS, NUMBERS, NUMBERS[:, None], df=NUMBERS, observed=NUMBERS, known=NUMBERS)


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows[:],
        Rows.without_covariates,
        Units(3, -2).standardize,
        Plane.flat(1, 1).residuals,
        lambda rows: Cells.concatenate([Cells.of(rows[:9]), Cells.of(rows[9:])]),
    ],
)
def test_changing_rows_keeps_their_other_columns(change):
    changed = change(ROWS)
    assert_array_equal([changed.df, *changed.counts], [NUMBERS] * 3)


def test_binning_averages_the_other_columns():
    cells = bin_rows(ROWS, Resolution(1, 0.5))
    assert len(cells) < 50
    assert_allclose([cells.df, *cells.counts], [cells.x] * 3)


@pytest.mark.parametrize("period", [2, 3, 6, 600])
def test_a_spaced_sample_stands_for_sorted_and_periodic_tables(period):
    rows = replace(ROWS, x=np.arange(600) % period / period)
    assert spaced_sample(rows, 100).x.mean() == pytest.approx(rows.x.mean(), abs=0.03)
