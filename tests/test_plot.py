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
    assert [label.get_text() for label in ax.get_yticklabels()] == [f"row {n}" for n in best]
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
    assert (
        ax.get_yticklabels()[0].get_text()
        == f"npmle, weight {model.weights_[1]:.2f}\na prior of any shape"
    )


def test_unsuitable_estimators():
    X, _ = sample()
    model = eb.JamesStein().fit(X)
    for display, arguments, message in [
        (plot.PriorDisplay, [X], "no prior_"),
        (plot.RankingDisplay, [X], "no intervals"),
        (plot.TuningDisplay, [], "no search"),
        (plot.LeaderboardDisplay, [], "no leaderboard"),
    ]:
        with pytest.raises(ValueError, match=message):
            display.from_estimator(model, *arguments)


def test_matplotlib_is_imported_late():
    program = "import sys, sklearn_ebshrink.plot; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pl.LazyFrame, dict])
def test_plots_use_the_tables_labels(ax, make):
    columns = {"kind": [*"aabb"], "gene": [*"wxyz"], "lfc": [1, 9, -8, 5], "se": [1.0] * 4}
    model = eb.TableShrinker(estimate="lfc", se="se", shrinker=eb.FayHerriot()).fit(make(columns))
    display = plot.RankingDisplay.from_estimator(model, make(columns), top=2, ax=ax)
    assert (list(display.labels), ax.get_xlabel()) == (["x", "z"], "lfc")
    display = plot.RankingDisplay.from_estimator(model, make(columns), labels="kind", ax=ax)
    assert "".join(display.labels) == "abab"


def test_labels_are_found_among_columns_of_any_kind(ax):
    columns = {"lfc": [1, 9, -8, 5], "se": [1.0] * 4, "gene": [*"wxyz"]}
    model = eb.TableShrinker(estimate="lfc", se="se", shrinker=eb.FayHerriot()).fit(columns)
    twice = pd.DataFrame(np.ones((4, 2)), columns=["z", "z"]).join(pd.DataFrame(columns))
    for table in (twice, {"run": 7, "tags": [[], [1], [1, 2], []], **columns}):
        assert "".join(plot.RankingDisplay.from_estimator(model, table, ax=ax).labels) == "xzwy"


@pytest.mark.parametrize("labels", [None, "day"])
def test_groups_are_labelled_by_their_dates(ax, labels):
    days = pd.date_range("2020-01-01", periods=3, unit="ns").repeat(2)
    table = pd.DataFrame({"day": days, "y": [0, 1, 9, 10, 5, 6]})
    model = eb.TableShrinker(values="y", by="day").fit(table)
    display = plot.RankingDisplay.from_estimator(model, table, top=1, labels=labels, ax=ax)
    assert list(display.labels) == ["2020-01-02"]


def test_plots_of_counts_groups_and_vectors(ax):
    table = pd.DataFrame({"k": [1, 30, 12, 45, 3, 20], "n": [40, 50, 40, 60, 70, 50]}, [*"abcdef"])
    table = table.assign(shop=[*"ppqqrr"], y=[0, 1, 9, 10, 5, 6], s=0.1)
    for roles, entry, labels, raw in [
        ({"successes": "k", "trials": "n"}, 0, ["d", "b"], [0.75, 0.6]),
        ({"values": "y", "by": "shop"}, 0, ["q", "r"], [9.5, 5.5]),
        ({"estimate": ["k", "y"], "se": ["s", "s"]}, "y", ["d", "c"], [10, 9]),
    ]:
        model = eb.TableShrinker(**roles).fit(table)
        display = plot.RankingDisplay.from_estimator(model, table, top=2, entry=entry, ax=ax)
        assert (list(display.labels), list(display.x)) == (labels, raw)
        assert (
            plot.ShrinkageDisplay.from_estimator(model, table, entry=entry, ax=ax).x.max() == raw[0]
        )


def test_the_tuning_surface_has_a_colour_for_every_loss(ax):
    plot.TuningDisplay.from_estimator(eb.NEST().fit(sample()[0]), ax=ax)
    (image,) = ax.images
    assert image.get_clim() == (0, image.get_array().max())


@pytest.mark.parametrize("model", [eb.FayHerriot(), eb.NPMLE(0.1)])
@pytest.mark.filterwarnings("ignore::sklearn_ebshrink.exceptions.NoiseModelWarning")
def test_residuals_are_standard_only_if_the_noise_model_is_right(ax, model):
    def thirds(X):
        display = plot.ResidualDisplay.from_estimator(model.fit(X), X, ax=ax)
        parts = np.array(np.split(display.residuals, 3))
        return parts.mean(axis=1), parts.std(axis=1)

    X = eb.datasets.make_nest(3000, prior="two_point", random_state=0).X
    assert_allclose(thirds(X), [[0] * 3, [1] * 3], atol=0.12)
    assert thirds(np.column_stack([X[:, 0], 2 * X[:, 1]]))[1][-1] < 0.8
    rates = eb.datasets.make_computed_errors(3000, case="rate_equal", random_state=0).X[:, :2]
    assert np.ptp(thirds(rates[rates[:, 1] > 0][:2400])[0]) > 1


@pytest.mark.parametrize("groups", [None, "g"])
def test_residuals_of_means_with_their_sample_sizes_are_standard(ax, groups):
    random, g = np.random.default_rng(0), np.arange(1000) // 10
    values = random.normal(random.normal(size=(1000, 1)), 3, (1000, 12))
    table = {"x": values.mean(axis=1), "sd": values.std(axis=1, ddof=1), "g": g}
    model = eb.TableShrinker(estimate="x", sd="sd", n=12, groups=groups).fit(table)
    display = plot.ResidualDisplay.from_estimator(model, table, ax=ax)
    assert_allclose(np.median(display.sigma), 3 / 12**0.5, rtol=0.05)
    assert_allclose([display.residuals.mean(), display.residuals.std()], [0, 1], atol=0.1)
