import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import sklearn_ebshrink as eb
from sklearn_ebshrink import plot

from .helpers import sample


@pytest.fixture
def ax():
    """Axes that must render, with both labels, once the test has drawn on them."""
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    yield axes
    figure.draw_without_rendering()
    assert axes.get_xlabel()
    assert axes.get_ylabel()


@pytest.mark.parametrize("n", [8, 5000])
def test_shrinkage_shows_predictions_for_a_bounded_number_of_rows(ax, n):
    X, _ = sample(n)
    model = eb.JamesStein().fit(X)
    display = plot.ShrinkageDisplay.from_estimator(model, np.vstack([X, [np.nan, 1]]), ax=ax)
    x, shrunk = ax.collections[0].get_offsets().T
    assert len(x) == min(n, 2000)
    assert_allclose(shrunk, model.predict(np.column_stack([x, np.ones(len(x))])))
    assert display.figure_ is ax.figure


def test_curves_hold_covariates_at_their_mean(ax):
    X, _ = sample(estimator=eb.FayHerriot())
    model = eb.FayHerriot().fit(X)
    plot.ShrinkageCurveDisplay.from_estimator(model, X, sigmas=[0.5, 2], ax=ax)
    x, curve = ax.lines[1].get_data()
    assert_allclose(curve, model.predict([[value, 2, X[:, 2].mean()] for value in x]))


@pytest.mark.parametrize("make", [np.array, pd.DataFrame, lambda X: pl.DataFrame(X, orient="row")])
def test_ranking(ax, make):
    X, _ = sample(40)
    X[3] = np.nan
    model = eb.FayHerriot().fit(make(X))
    display = plot.RankingDisplay.from_estimator(model, make(X), top=5, ax=ax)
    best = np.argsort(-np.nan_to_num(model.predict(make(X)), nan=-99))[:5]
    assert [label.get_text() for label in ax.get_yticklabels()] == list(map(str, best))
    assert_allclose(display.intervals, model.predict_interval(make(X))[best])
    assert_array_equal(display.x, X[best, 0])


@pytest.mark.parametrize("model", [eb.NPMLE(), eb.CLOSE(), eb.SpikeSlab(), eb.FayHerriot()])
def test_the_marginal_holds_as_much_as_the_histogram(ax, model):
    X, _ = sample(2000, estimator=model)
    plot.PriorDisplay.from_estimator(model.fit(X), X, ax=ax)
    (grid, marginal), (heights, edges, _) = ax.lines[0].get_data(), ax.patches[0].get_data()
    assert marginal.mean() * np.ptp(grid) == pytest.approx(heights @ np.diff(edges), abs=0.05)


@pytest.mark.parametrize("model", [eb.NEST(), eb.NEST(sigma_bandwidth=0.3), eb.GroupLinear()])
def test_tuning_marks_the_chosen_candidate(ax, model):
    plot.TuningDisplay.from_estimator(model.fit(sample()[0]), ax=ax)
    (star,) = (line for line in ax.lines if line.get_label() == "Chosen")
    chosen = ax.get_xticklabels()[star.get_xdata()[0]].get_text()
    assert float(chosen) == pytest.approx(model.best_params_[ax.get_xlabel()], rel=0.01)


def test_leaderboard(ax):
    model = eb.AutoShrinker([eb.JamesStein(), eb.NPMLE(0.0)]).fit(sample()[0])
    plot.LeaderboardDisplay.from_estimator(model, ax=ax)
    assert ax.get_yticklabels()[0].get_text() == f"npmle\nweight {model.weights_[1]:.2f}"


def test_unsuitable_estimators():
    X, _ = sample()
    model = eb.JamesStein().fit(X)
    for display, arguments, message in [
        (plot.PriorDisplay, [X], "no prior_"),
        (plot.RankingDisplay, [X], "no intervals"),
        (plot.TuningDisplay, [], "no search"),
        (plot.LeaderboardDisplay, [], "Only AutoShrinker"),
    ]:
        with pytest.raises(ValueError, match=message):
            display.from_estimator(model, *arguments)


def test_matplotlib_is_imported_late():
    program = "import sys, sklearn_ebshrink.plot; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"
