import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

from benchmarks.common import relative_error
from benchmarks.nest_kernels import WIDE_SETTINGS, wide_run
from sklearn_ebshrink import NEST, GroupedTweedie, GroupLinear, ScaledTweedie
from sklearn_ebshrink.datasets import make_nest, make_selection_bias
from sklearn_ebshrink.metrics import sure

from ..helpers import exact_predictions, sample, shrink


def paper_density(X, x, sigma, h_x, h_sigma):
    """Equations 3.1 and 3.2 of Fu, Sun and James, and the second derivative."""
    weights = norm.pdf(sigma - X[:, 1], scale=h_sigma)
    widths = h_x * X[:, 1]
    terms = weights / weights.sum() * norm.pdf(x - X[:, 0], scale=widths)
    first = terms * (X[:, 0] - x) / widths**2
    second = terms / widths**2 * (((x - X[:, 0]) / widths) ** 2 - 1)
    return terms.sum(), first.sum(), second.sum()


def hard_sample(kind, n):
    random = np.random.default_rng(0)
    sigma, mu = random.uniform(0.1, 2.5, n), random.normal(size=n)
    if kind == "outliers":
        mu[:3] = [1e4, -1e7, 1e12]
    if kind == "heavy tails":
        mu = random.standard_cauchy(n)
    if kind == "wide sigma":
        sigma = 10 ** random.uniform(-3, 3, n)
    if kind == "equal sigma":
        sigma[:] = 0.8
    return np.column_stack([random.normal(mu, sigma), sigma])


KINDS = ["plain", "outliers", "heavy tails", "wide sigma", "equal sigma"]


@pytest.mark.parametrize("kind", KINDS)
def test_exact_is_the_formula_of_the_paper(kind):
    X = hard_sample(kind, 400)
    x, sigma = X.T
    f, first, second = np.array([paper_density(X, *row, 0.5, 0.3) for row in X]).T
    model = NEST(0.5, 0.3, algorithm="exact", clip=False).fit(X)
    assert_allclose(model.predict(X), x + sigma**2 * first / f, rtol=1e-10, atol=1e-8)
    assert_allclose(sure(model, X), sigma**2 + sigma**4 * (2 * f * second - first**2) / f**2, 1e-7)
    assert_allclose(model.marginal_density(X), f, rtol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bandwidths", [("auto", "auto"), (0.3, 0.1), (0.5, 1.0)])
def test_binned_is_close_to_exact(kind, bandwidths):
    X = hard_sample(kind, 4000)
    binned = NEST(*bandwidths, algorithm="binned").fit(X)
    for rows in (X, X[:1000] * [1.1, 1.05]):
        difference = (binned.predict(rows) - exact_predictions(binned, X, rows)) / rows[:, 1]
        assert np.sqrt(np.mean(difference**2)) < 0.005


def test_binned_is_close_to_exact_on_a_large_table():
    X = hard_sample("heavy tails", 300_000)
    rows = X[:300]
    f, first, _ = np.array([paper_density(X, *row, 0.4, 0.2) for row in rows]).T
    shift = NEST(0.4, 0.2).fit(X).predict(X)[:300] - rows[:, 0]
    assert np.sqrt(np.mean((shift / rows[:, 1] - rows[:, 1] * first / f) ** 2)) < 0.005


@pytest.mark.parametrize("prior", ["normal", "sparse", "two_point"])
def test_binned_is_close_to_exact_with_automatic_bandwidths(prior):
    X, _, _ = make_nest(600, prior=prior, random_state=0)
    binned, exact = (shrink(NEST(algorithm=name), X) for name in ("binned", "exact"))
    assert np.sqrt(np.mean(((binned - exact) / X[:, 1]) ** 2)) < 0.03


def test_binned_search_scores_like_the_exact_one():
    X, _, _ = make_nest(2000, prior="two_point", random_state=0)
    binned, exact = (NEST(algorithm=name).fit(X).cv_results_ for name in ("binned", "exact"))
    difference = binned["mean_test_score"] - exact["mean_test_score"]
    # The log kernel's score jumps more when a held-out row crosses the floor of the density.
    allowed = np.where(exact["param_sigma_kernel"] == "linear", 0.5, 1) * exact["sem_test_score"]
    assert (np.abs(difference) < allowed).all()


def test_a_large_search_is_not_misled_by_narrow_features():
    X, mu, oracle = make_nest(100_000, prior="two_point", random_state=0)
    assert np.mean((shrink(NEST(), X) - mu) ** 2) < 1.06 * np.mean((oracle - mu) ** 2)


def test_a_binned_fit_does_not_keep_the_rows():
    X, _, _ = make_nest(300_000, random_state=0)
    model = NEST(0.4, 0.2).fit(X)
    model.predict(X[:5])
    assert len(pickle.dumps(model)) < X.nbytes / 10


def test_auto_picks_by_size_and_exact_has_a_limit():
    assert NEST(0.5, 0.3).fit(sample(300)[0]).algorithm_ == "exact"
    assert NEST(0.5, 0.3).fit(sample(301)[0]).algorithm_ == "binned"
    with pytest.raises(ValueError, match="Use algorithm='binned'"):
        NEST(algorithm="exact").fit(sample(100_001)[0])


def test_clip_and_preserve_sign():
    X, _ = sample()
    free = shrink(NEST(0.1, 5.0, clip=False), X)
    assert free.max() > X[:, 0].max()
    assert_allclose(shrink(NEST(0.1, 5.0), X), np.clip(free, X[:, 0].min(), X[:, 0].max()))
    signed = shrink(NEST(0.1, 5.0, clip=False, preserve_sign=True), X)
    assert_allclose(signed, free * (np.sign(free) == np.sign(X[:, 0])), atol=1e-12)


def test_sure_counts_the_jump_that_preserve_sign_makes():
    model = NEST(0.5, 0.5, preserve_sign=True).fit(make_nest(prior="sparse", random_state=0).X)
    X, mu, _ = make_nest(400_000, prior="sparse", random_state=1)
    error = sure(model, X) - (model.predict(X) - mu) ** 2
    assert abs(error.mean()) < 4 * error.std() / np.sqrt(len(X))


@pytest.mark.parametrize("sign", [1, -1])
def test_selection_bias_against_quadrature(sign):
    X = sample()[0] * [sign, 1]
    model = NEST(0.5, 0.3).fit(X)

    def density(x):
        return paper_density(X, x, 0.8, 0.5, 0.3)[0]

    above = quad(density, 2, 30)[0]
    assert model.selection_bias(2, 0.8) == pytest.approx(0.64 * density(2) / above)
    assert model.selection_bias(2, 0.8, "below") == pytest.approx(-0.64 * density(2) / (1 - above))
    assert np.isfinite(model.selection_bias([1e3, -1e3], [[0.8], [50]])).all()


def test_selection_bias_matches_a_simulation():
    X, mu, _ = make_nest(400_000, random_state=0)
    selected = (X[:, 0] > 4) & (np.abs(X[:, 1] - 1) < 0.05)
    observed = np.mean((X[:, 0] - mu)[selected])
    assert NEST().fit(X).selection_bias(4, 1) == pytest.approx(observed, rel=0.06)


@pytest.mark.parametrize(("name", "limit"), [("baseball2005", 0.55), ("ayp2005_split", 0.46)])
def test_real_data(real_data, name, limit):
    assert relative_error(NEST(), real_data(name)) <= limit


def log_kernel_shift(X, x, sigma, h, g):
    terms = norm.pdf(np.log(sigma / X[:, 1]), scale=g) * norm.pdf(x - X[:, 0], scale=h * sigma)
    return (1 + h**2) * terms @ (X[:, 0] - x) / h**2 / terms.sum()


@pytest.mark.parametrize("kind", KINDS)
def test_the_log_kernel_is_its_formula(kind):
    X = hard_sample(kind, 300)
    model = NEST(0.6, 0.3, sigma_kernel="log", clip=False).fit(X)
    expected = [log_kernel_shift(X, *row, 0.6, 0.3) for row in X]
    assert_allclose(model.predict(X), X[:, 0] + expected, rtol=1e-10, atol=1e-8)


@pytest.mark.parametrize("algorithm", ["exact", "binned"])
@pytest.mark.parametrize("bandwidth", [0.5, 2.5])
def test_the_slope_of_the_log_kernel_is_exact(algorithm, bandwidth):
    model = NEST(bandwidth, 0.3, sigma_kernel="log", algorithm=algorithm, clip=False)
    model.fit(hard_sample("plain", 3000))
    X = hard_sample("plain", 200)
    above, below = (model.predict(X + np.array([step, 0])) for step in (1e-6, -1e-6))
    slope = (above - below) / 2e-6 - 1
    expected = X[:, 1] ** 2 * (1 + 2 * slope) + (model.predict(X) - X[:, 0]) ** 2
    assert_allclose(sure(model, X), expected, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bandwidths", [(0.3, 0.1), (0.3, 1.5), (3.0, 0.8)])
def test_the_binned_log_kernel_is_close_to_exact(kind, bandwidths):
    X = hard_sample(kind, 20_000)
    binned, exact = (
        NEST(*bandwidths, sigma_kernel="log", algorithm=name).fit(X) for name in ("binned", "exact")
    )
    rows = np.vstack([X[:100], X[100:200] * [1.1, 1.05]])
    difference = (binned.predict(rows) - exact.predict(rows)) / rows[:, 1]
    assert np.sqrt(np.mean(difference**2)) < 0.005


@pytest.mark.parametrize("setting", WIDE_SETTINGS)
def test_nest_shrinks_at_any_span_of_sigma(setting):
    assert np.mean([wide_run(seed, setting)[0] for seed in range(3)]) < 0.05


def test_a_wide_log_kernel_spares_the_precise_rows():
    random = np.random.default_rng(0)
    sigma, mu = 10 ** random.uniform(-1, 2, 6000), random.normal(size=6000)
    X, precise = np.column_stack([random.normal(mu, sigma), sigma]), sigma < 0.5
    errors = (shrink(NEST(3.0, 0.8, sigma_kernel="log"), X) - mu) ** 2
    assert errors[precise].mean() < 1.03 * np.mean(sigma[precise] ** 2)


def test_which_kernels_are_tried():
    def tried(model, kind="plain"):
        settings = model.fit(hard_sample(kind, 200)).cv_results_["params"]
        return {setting.get("sigma_kernel", model.sigma_kernel_) for setting in settings}

    assert tried(NEST()) == tried(NEST(0.5)) == {"linear", "log"}
    assert tried(NEST(sigma_bandwidth=0.3)) == tried(NEST(sigma_kernel="linear")) == {"linear"}
    assert tried(NEST(), "wide sigma") == tried(NEST(sigma_kernel="log")) == {"log"}


def test_the_density_of_the_log_kernel_is_near_the_true_one():
    X, _, _ = make_nest(100_000, random_state=0)
    model, x = NEST(2.0, 0.8, sigma_kernel="log").fit(X), np.linspace(1, 5, 9)
    density = model.marginal_density(np.column_stack([x, np.ones(9)]))
    assert_allclose(density, norm.pdf(x, 3, np.sqrt(2)), rtol=0.07)


@pytest.mark.parametrize("model", [NEST(), GroupedTweedie(), ScaledTweedie(), GroupLinear()])
def test_a_blank_row_gets_the_mean_of_the_table(model):
    X, mu, _ = make_selection_bias(two_centers=True, random_state=0)
    assert model.fit(X).predict([[np.nan, np.inf]])[0] == pytest.approx(mu.mean(), abs=0.1)
