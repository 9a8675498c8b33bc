import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklearn_ebshrink._core.data.cells import (
    Resolution,
    bin_rows,
    draw_points,
    number_distinct,
    thin,
)
from sklearn_ebshrink._core.data.rows import Rows

from ..helpers import sample


@pytest.fixture(scope="module")
def rows():
    return Rows.plain(*sample(300_000)[0].T)


def test_cells_keep_the_first_two_moments(rows):
    cells = bin_rows(rows, Resolution(0.5, 0.2, 0.1))
    assert len(cells) < 1000
    assert cells.count.sum() == len(rows)
    assert cells.count @ cells.x == pytest.approx(rows.x.sum())
    assert cells.count @ (cells.x**2 + cells.x_variance) == pytest.approx(rows.x @ rows.x)
    squares = cells.sigma**2 + cells.sigma_variance
    assert cells.count @ squares == pytest.approx(rows.sigma @ rows.sigma)


def test_thinned_cells_and_drawn_points_stand_for_the_rows(rows):
    cells = bin_rows(rows, Resolution(0.1, 0.05))
    thinned = thin(cells, 1000)
    points, importance = draw_points(cells, 1000)
    assert abs(len(thinned) - 1000) <= 1
    expected = pytest.approx(np.mean(rows.x**2), rel=0.02)
    assert thinned.count @ thinned.x**2 / len(rows) == expected
    assert np.mean(importance * points.x**2) == expected


@pytest.mark.parametrize("spacing", [1, 1e5, 1e200])
def test_number_distinct(spacing):
    keys = np.random.default_rng(0).integers(-3, 3, (3, 500)) * float(spacing)
    expected = np.unique(keys.T, axis=0, return_inverse=True)[1].ravel()
    assert_array_equal(number_distinct(*keys), expected)
