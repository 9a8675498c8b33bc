"""Figures from the papers, from independent implementations and from the R package sae."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_ebshrink as eb
from benchmarks.baseball import TAN_METHODS, regression_error, split_ties, subsets
from benchmarks.common import relative_error


@pytest.mark.parametrize(
    ("model", "tie_order", "expected"),
    [
        (eb.DummyShrinker("mean"), None, [0.853, 0.127, 0.378]),
        (eb.DummyShrinker("weighted_mean"), None, [1.074, 0.127, 0.468]),
        (eb.JamesStein(), None, [0.535, 0.165, 0.348]),
        (eb.ParametricSURE(), None, [0.421, 0.123, 0.282]),
        (eb.MonotoneSURE("mean"), None, [0.409, 0.081, 0.261]),
        (eb.MonotoneSURE("mean"), "closeness", [0.408, 0.091, 0.261]),
        (eb.GroupLinear(n_bins="cube_root"), None, [0.302, 0.178, 0.325]),
        (eb.GroupLinear("dynamic"), None, [0.301, 0.168, 0.348]),
        (eb.GroupLinear("dynamic"), "row", [0.288, 0.168, 0.349]),
    ],
)
def test_baseball_without_covariates(real_data, model, tie_order, expected):
    parts = subsets(real_data("baseball2005"))
    errors = [relative_error(model, split_ties(part, tie_order)) for part in parts]
    assert_allclose(errors, expected, atol=0.002)


def test_baseball_by_weighted_least_squares(real_data):
    errors = [regression_error(part) for part in subsets(real_data("baseball2005"))]
    assert_allclose(errors, [0.537, 0.087, 0.290], atol=0.001)


@pytest.mark.parametrize(
    ("covariates", "expected"),
    [
        ([], [0.702, 0.421, 0.524, 0.551]),
        (["at_bats"], [0.444, 0.398, 0.359, 0.367]),
        (["pitcher"], [0.249, 0.213, 0.241, 0.250]),
        (["at_bats", "pitcher"], [0.193, 0.215, 0.180, 0.181]),
        (["at_bats", "pitcher", "product"], [0.180, 0.215, 0.169, 0.169]),
    ],
)
def test_baseball_with_covariates(real_data, covariates, expected):
    table = real_data("baseball2005").assign(product=lambda t: t.at_bats * t.pitcher)
    assert_allclose(
        [relative_error(m, table, covariates) for m in TAN_METHODS], expected, atol=0.002
    )


@pytest.mark.parametrize(
    ("method", "column", "variance"),
    [("reml", "reml", 0.0185503), ("ml", "ml", 0.0155175), ("moment", "fh", 0.0164203)],
)
def test_milk_matches_sae(real_data, method, column, variance):
    milk = real_data("milk")
    X = np.column_stack([milk.x, milk.sigma, pd.get_dummies(milk.major_area)])
    model = eb.FayHerriot(method).fit(X)
    assert model.prior_variance_ == pytest.approx(variance, abs=1e-5)
    assert_allclose(model.predict(X), milk[f"eblup_{column}"], atol=1e-5, rtol=0)
    assert_allclose(model.predict_mse(X), milk[f"mse_{column}"], atol=1e-5, rtol=0)
