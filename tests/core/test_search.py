import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GroupKFold, KFold, RepeatedKFold, ShuffleSplit

from sklearn_ebshrink import (
    CLOSE,
    NEST,
    NPMLE,
    AutoShrinker,
    CountNPMLE,
    FayHerriot,
    Rows,
    Training,
    Units,
)
from sklearn_ebshrink._core.data.rows import UserUnits
from sklearn_ebshrink._core.tuning.folds import Splits
from sklearn_ebshrink._core.tuning.search import SearchMixin
from sklearn_ebshrink.metrics import sure, sure_scorer

from ..helpers import in_order_of_sigma, sample


def test_the_penalty_is_in_standard_errors_of_the_per_row_terms():
    X = in_order_of_sigma(sample(300)[0])
    bandwidths = [0.1, 0.2, 0.4, 0.8, 1.6]
    terms = np.empty((5, 300))
    for train, test in KFold(5, shuffle=True, random_state=0).split(X):
        terms[:, test] = [sure(NEST(h, 0.3).fit(X[train]), X[test]) for h in bandwidths]
    errors = terms.std(axis=1, ddof=1) / np.sqrt(300)
    model = NEST(bandwidths, 0.3).fit(X)
    assert_allclose(model.cv_results_["sem_test_score"], errors)
    assert model.bandwidth_ == bandwidths[np.argmin(terms.mean(axis=1) + 2 * errors)]


def test_a_splitter_counts_the_rows_of_x_including_unusable_ones():
    X, _ = sample()
    X[::7, 0] = np.nan
    cv = ShuffleSplit(2, test_size=0.3, random_state=0)
    expected = [sure_scorer(NEST(0.5, 0.3).fit(X[train]), X[test]) for train, test in cv.split(X)]
    for folds in (cv, list(cv.split(X))):
        results = NEST([0.5], 0.3, cv=folds).fit(X).cv_results_
        assert_allclose([results[f"split{k}_test_score"][0] for k in (0, 1)], expected)


def test_single_values_need_no_search():
    model = NEST(0.5, 0.3).fit(sample()[0])
    assert model.best_params_ == {"bandwidth": 0.5, "sigma_bandwidth": 0.3}
    assert np.isnan(model.best_score_)


def test_n_jobs_does_not_change_results():
    X, _ = sample(70_000)
    serial, parallel = NEST().fit(X), NEST(n_jobs=2).fit(X)
    assert serial.best_score_ == parallel.best_score_
    assert_array_equal(serial.predict(X), parallel.predict(X))


def test_verbose_reports_progress(capsys):
    NEST(verbose=1).fit(sample()[0])
    output = capsys.readouterr()
    assert "58 candidates" in output.out
    assert "Done" in output.out + output.err


@pytest.mark.parametrize("value", [0, -1, [], [0.5, np.nan], None, True])
def test_bad_candidates(value):
    with pytest.raises(ValueError, match="bandwidth must be"):
        NEST(value).fit(sample()[0])


def test_predicting_in_other_processes_does_not_change_results():
    X, _ = sample(2_200_000)
    model = NPMLE(smoothing=0.4).fit(X[:500])
    assert_array_equal(model.predict(X), model.set_params(n_jobs=2).predict(X))


@pytest.mark.parametrize(
    ("cv", "message"), [(GroupKFold(2), "takes no groups"), ([([0, 1], [900])], "beyond the 200")]
)
def test_unusable_splitters(cv, message):
    with pytest.raises(ValueError, match=message):
        NEST(cv=cv).fit(sample()[0])


@pytest.mark.parametrize("bandwidth", [0.2, 0.4, 0.9])
def test_score_is_not_fooled_by_rounding(bandwidth):
    random = np.random.default_rng(0)
    mu = random.normal(size=42_000)
    X = np.column_stack([np.round(random.normal(mu)), np.ones(len(mu))])
    model = NEST(bandwidth, 1.0).fit(X[:2000])
    loss = np.mean((model.predict(X[2000:]) - mu[2000:]) ** 2)
    # The rounding itself adds up to 1/12, which sigma does not include.
    assert -model.score(X[2000:]) == pytest.approx(loss, abs=0.1)


def test_a_row_counts_once_however_often_it_is_held_out():
    X, _ = sample()
    splits = list(KFold(3).split(X))
    once, thrice = (AutoShrinker([FayHerriot(), NPMLE(0.2)], cv=splits * k).fit(X) for k in (1, 3))
    assert_allclose(thrice.leaderboard_["difference_se"], once.leaderboard_["difference_se"])
    assert_allclose(thrice.weights_, once.weights_, atol=1e-7)
    plain, repeated = (
        NEST([0.8], 0.3, cv=RepeatedKFold(n_repeats=k, random_state=0)).fit(X) for k in (1, 4)
    )
    errors = [model.cv_results_["sem_test_score"] for model in (plain, repeated)]
    assert_allclose(*errors, rtol=0.15)


class Lookup(SearchMixin):
    """A search over given losses, which are found by the row number in `x`."""

    cv, n_jobs, verbose, random_state = 5, None, 0, 0

    def choose(self, losses, **options):
        rows = Rows.plain(np.arange(losses.shape[1]), np.ones(losses.shape[1]))
        data = Training(rows, Units(), np.ones(len(rows), dtype=bool))
        grid = {"width": list(range(len(losses)))}
        return self._search(data, grid, lambda _, t, __: (losses[:, t.x], t.weights), **options)


def test_the_largest_value_within_one_standard_error_wins():
    common, own = np.random.default_rng(0).normal(size=(2, 400))
    own = (own - own.mean()) / own.std(ddof=1)  # its mean has a standard error of 0.05
    losses = 9 * common + np.array([0 * own, own + 0.02, own + 0.049, own + 0.051])
    assert Lookup().choose(losses) == {"width": 0}
    assert Lookup().choose(losses, prefer_larger="width") == {"width": 2}


@pytest.mark.parametrize("make", [NPMLE, CLOSE, CountNPMLE])
def test_fitted_priors_often_smooth_more_than_the_best_score_does(make):
    departures = []
    for seed in range(6):
        counts = np.random.default_rng(seed).poisson(np.repeat([8, 25], 75))
        X = np.c_[counts, np.ones(150)] if make is CountNPMLE else sample(150, seed)[0]
        model = make(smoothing=[0.0, 0.1, 0.2]).fit(X)
        best = model.cv_results_["mean_test_score"].argmax()
        departures.append(model.smoothing_ - model.cv_results_["param_smoothing"][best])
    assert min(departures) >= 0 < max(departures)


def test_repeats_count_only_the_rows_that_were_held_out():
    data = Training(Rows.plain(np.arange(10.0), np.ones(10)), UserUnits(), np.ones(10, bool))
    splits = Splits(data, [(np.arange(5), np.arange(5, 10))] * 3, 0)
    assert len(list(splits)) == splits.repeats == 3
