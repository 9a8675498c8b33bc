"""Each linear rule against a slow, obvious version of it, and the papers' reductions."""

import pickle
from itertools import combinations, pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import sklearn_ebshrink as eb
from sklearn_ebshrink.datasets import make_tan
from sklearn_ebshrink.exceptions import NoSignalWarning
from sklearn_ebshrink.metrics import sure

from ..helpers import LINEAR, over, sample, shrink

linear = over([model for model in LINEAR if getattr(model, "method", "") != "subspace"])


def with_intercept(X):
    return np.column_stack([np.ones(len(X)), X[:, 2:]])


def tan_rule(y, d, gamma, magnitude):
    """Section 2 of Tan (2016), and the SURE of its section 3.1."""
    top = np.sort(d)[::-1]
    caps = [(k - 2) / np.sum((top[:k] + gamma) / top[:k] ** 2) for k in range(len(d) + 1) if k]
    nu = next((k for k in range(3, len(d)) if caps[k - 1] > top[k] ** 2 / (top[k] + gamma)), len(d))
    a = np.where(d >= top[nu - 1], caps[nu - 1] / d, d / (d + gamma))
    b = magnitude * a * np.sum(a**2 * (d + gamma)) / np.sum(a**2 * y**2)
    partial = b**2 * y**2 - 2 * d * b + 4 * d * b * a**2 * y**2 / np.sum(a**2 * y**2)
    return np.maximum(1 - b, 0) * y, np.sum(d + np.where(b < 1, partial, y**2 - 2 * d))


def test_equal_variances_give_james_stein():
    x = sample()[0][:, 0]
    X = np.column_stack([x, np.full(200, 0.9)])
    to_mean = x - 197 * 0.81 / np.sum((x - x.mean()) ** 2) * (x - x.mean())
    for model in (
        eb.JamesStein(),
        eb.GroupLinear(),
        eb.GroupLinear("dynamic"),
        eb.Steinized("subspace"),
    ):
        assert_allclose(shrink(model, X), to_mean)
    to_zero = (1 - 198 * 0.81 / (x @ x)) * x
    for model in (
        eb.MinimaxBayes(0, 5),
        eb.MinimaxBayes(direction="berger"),
        eb.Steinized(center="zero"),
    ):
        assert_allclose(shrink(model, X), to_zero)


def test_minimax_bayes():
    X, _ = sample(40)
    x, d, z = X[:, 0], X[:, 1] ** 2, np.linspace(0, 1, 40)
    model = eb.MinimaxBayes(1, 2.5, prior_coef=[3], magnitude=1.5)
    expected = 1 + 3 * z + tan_rule(x - 1 - 3 * z, d, 2.5, 1.5)[0]
    assert_allclose(shrink(model, np.column_stack([X, z])), expected)
    berger = np.maximum(1 - 38 / d / np.sum(x**2 / d**2), 0) * x
    assert_allclose(shrink(eb.MinimaxBayes(direction="berger"), X), berger)


def least_risk_direction(d, gamma):
    """Tan's problem, solved numerically: the least sum((d + gamma) * a**2) for a given c(D, A)."""
    limits = {"type": "ineq", "fun": lambda a: d @ a - 2 * d * a - 1}
    options = {"ftol": 1e-15, "maxiter": 500}
    return minimize(lambda a: (d + gamma) @ a**2, 1 / d, constraints=limits, options=options).x


@pytest.mark.parametrize("seed", range(3))
def test_minimax_bayes_with_a_prior_variance_for_each_row(seed):
    random = np.random.default_rng(seed)
    d, gamma, z = random.lognormal(size=(3, 15))
    y = random.normal(0, np.sqrt(d + gamma))
    a = least_risk_direction(d, gamma)
    expected = 1 + 3 * z + np.maximum(1 - 1.5 * a / np.sum(a**2 * y**2), 0) * y
    model = eb.MinimaxBayes(1, "column", prior_coef=[3], magnitude=1.5)
    X = np.column_stack([1 + 3 * z + y, np.sqrt(d), gamma, z])
    assert_allclose(shrink(model, X), expected, atol=1e-4)
    assert_allclose(pickle.loads(pickle.dumps(model.fit(X))).predict(X), expected, atol=1e-4)


@pytest.mark.parametrize("direction", ["tan", "berger"])
def test_a_column_of_equal_prior_variances_is_that_number(direction):
    X, _ = sample(40)
    column = eb.MinimaxBayes(1, "column", direction=direction)
    expected = shrink(eb.MinimaxBayes(1, 2.5, direction=direction), X)
    assert_allclose(shrink(column, np.column_stack([X, np.full(40, 2.5)])), expected)


def test_a_bad_column_of_prior_variances():
    X, model = sample(40)[0], eb.MinimaxBayes(prior_variance="column")
    with pytest.raises(ValueError, match="needs the prior variances in column 2"):
        model.fit(X)
    with pytest.raises(ValueError, match="Column 2 holds the prior variances"):
        model.fit(np.column_stack([X, np.linspace(-1, 1, 40)]))
    with pytest.raises(ValueError, match="reads a column of its own"):
        eb.AutoShrinker([model]).fit(np.column_stack([X, np.linspace(0, 1, 40)]))
    with pytest.raises(ValueError, match='a number or "column"'):
        eb.MinimaxBayes(prior_variance="auto").fit(X)


@pytest.mark.parametrize("seed", range(6))
def test_steinized_magnitude_minimises_sure(seed):
    random = np.random.default_rng(seed)
    d = random.uniform(0.1, 3, 25)
    x = random.normal(0, np.sqrt(d + 0.8))
    X = np.column_stack([x, np.sqrt(d)])
    model = eb.Steinized(center="zero").fit(X)
    gamma, best = model.prior_variance_, model.magnitude_
    assert np.sum(x**2 / (d + gamma)) == pytest.approx(25) or gamma == 0
    assert_allclose(model.predict(X), tan_rule(x, d, gamma, best)[0], atol=1e-12)
    # SURE jumps at the break points, so the minimum may be a limit from one side.
    reached = min(tan_rule(x, d, gamma, best + step)[1] for step in (-1e-10, 1e-10))
    assert reached <= min(tan_rule(x, d, gamma, m)[1] for m in np.linspace(0, 2, 400)) + 1e-7


def test_subspace_equals_its_matrix_form():
    X, _, _ = make_tan(120, scale=0.05, random_state=0)
    y, D, Z = X[:, 0], np.diag(X[:, 1] ** 2), with_intercept(X)
    hat = Z @ np.linalg.inv(Z.T @ np.linalg.inv(D) @ Z) @ Z.T
    fitted = hat @ np.linalg.solve(D, y)
    w, L = (part[..., 3:] for part in np.linalg.eigh(D - hat))
    rotated = shrink(eb.Steinized(center="zero"), np.column_stack([(y - fitted) @ L, np.sqrt(w)]))
    assert_allclose(shrink(eb.Steinized("subspace"), X), fitted + L @ rotated, atol=1e-9)
    with pytest.raises(ValueError, match=r"4,000 rows.*method='residual'"):
        eb.Steinized("subspace").fit(sample(4001)[0])


def test_dynamic_bins_are_the_best_partition():
    X, _ = sample(45)
    X = X[np.argsort(X[:, 1])]
    X[:, 0] = 0.3 * X[:, 0] + 3 * (X[:, 1] > 0.9)

    def lemma_one(x, v):
        c = max(1 - 2 * v.max() / v.mean() / (len(x) - 1), 0)
        return x - min(1, c * v.mean() / x.var(ddof=1)) * (x - x.mean())

    def risk(x, v):
        estimate = lemma_one(x, v)
        slopes = (
            np.diag([lemma_one(x + step, v) - estimate for step in 1e-7 * np.eye(len(x))]) / 1e-7
        )
        return np.sum((estimate - x) ** 2 + v * (2 * slopes - 1))

    partitions = [(0, *cuts, 45) for k in range(3) for cuts in combinations(range(45), k)]
    allowed = [
        [(X[a:b, 0], X[a:b, 1] ** 2) for a, b in pairwise(p)]
        for p in partitions
        if min(np.diff(p)) >= 12
    ]
    best = min(allowed, key=lambda bins: sum(risk(*part) for part in bins))
    assert len(best) > 1
    assert_allclose(
        shrink(eb.GroupLinear("dynamic"), X), np.concatenate([lemma_one(*b) for b in best])
    )


@pytest.mark.parametrize("far", [3.5, 12])
def test_parametric_sure_takes_the_least_of_two_minima(far):
    x = np.append(np.tile([-0.11, 0.11], 800), [-far, far])
    sigma = np.append(np.full(1600, 0.1), [3, 3])
    X, d = np.column_stack([x, sigma]), sigma**2
    factors = d / (d + np.geomspace(1e-5, 1e4, 3000)[:, np.newaxis])
    risks = np.mean(factors**2 * x**2 + d - 2 * factors * d, axis=1)
    assert np.sum((risks[1:-1] < risks[:-2]) & (risks[1:-1] < risks[2:])) == 2
    assert sure(eb.ParametricSURE("zero").fit(X), X).mean() <= risks.min() + 1e-12


def test_parametric_sure_toward_the_mean():
    X, _ = sample()
    x, d = X[:, 0], X[:, 1] ** 2

    def risk(variance):
        b = d / (d + variance)
        return np.sum(b**2 * (x - x.mean()) ** 2 - 2 * (1 - 1 / 200) * b * d)

    model = eb.ParametricSURE("mean").fit(X)
    assert model.intercept_ == pytest.approx(x.mean())
    assert model.prior_variance_ == pytest.approx(minimize(risk, 3, tol=1e-12).x[0], rel=1e-4)


@pytest.mark.parametrize("center", ["sure", "zero"])
def test_monotone_sure_against_a_general_optimiser(center):
    X, _ = sample(15)
    X = X[np.argsort(X[:, 1])]
    x, d = X[:, 0], X[:, 1] ** 2

    def risk(parameters):
        b, target = parameters[:-1], parameters[-1] * (center == "sure")
        return np.mean(b**2 * (x - target) ** 2 + d - 2 * b * d)

    rising = {"type": "ineq", "fun": lambda parameters: np.diff(parameters[:-1])}
    bounds = [(0, 1)] * 15 + [(None, None)]
    starts = [np.append(np.full(15, 0.3), start) for start in x]
    best = min(minimize(risk, s, bounds=bounds, constraints=rising, tol=1e-12).fun for s in starts)
    assert sure(eb.MonotoneSURE(center).fit(X), X).mean() == pytest.approx(best, abs=1e-7)


def test_prasad_rao_and_the_reported_regression():
    X, _, _ = make_tan(100, scale=0.05, random_state=0)
    y, d, Z = X[:, 0], X[:, 1] ** 2, with_intercept(X)
    residual_maker = np.eye(100) - Z @ np.linalg.pinv(Z)
    A = (y @ residual_maker @ y - d @ np.diag(residual_maker)) / 97
    covariance = np.linalg.inv(Z.T / (A + d) @ Z)
    B = d / (A + d)
    g2, g3 = B**2 * np.diag(Z @ covariance @ Z.T), B**2 / (A + d) * 2 * np.sum((A + d) ** 2) / 1e4
    model = eb.FayHerriot("prasad_rao").fit(X)
    assert model.prior_variance_ == pytest.approx(A)
    assert_allclose([model.intercept_, *model.coef_], covariance @ (Z.T / (A + d) @ y))
    assert_allclose(model.predict_mse(X), A * B + g2 + 2 * g3)
    edge = model.predict_mse([[np.nan, np.inf, *X[0, 2:]], [1, 0, 50, 0], [np.nan, 1, 50, 0]])
    assert_allclose(edge, [A + Z[0] @ covariance @ Z[0], 0, np.nan])


def test_grouped_sums_match_the_rows_in_a_large_table(linear, monkeypatch):
    X, _ = sample(25_000, estimator=linear)
    if isinstance(linear, eb.GroupLinear):
        linear.set_params(n_bins=4)
        X[:, 0] += 5 * X[:, 1]
    grouped = shrink(linear, X)
    for module in ("_core.regression.least_squares", "linear._steps"):
        monkeypatch.setattr(f"sklearn_ebshrink.{module}.MAX_UNGROUPED_ROWS", np.inf)
    assert np.median(np.abs(grouped - shrink(linear, X))) < 2e-3


def test_too_many_covariates():
    with pytest.raises(ValueError, match="Use fewer covariates"):
        eb.FayHerriot().fit(np.random.default_rng(0).uniform(size=(4, 6)))


@pytest.mark.parametrize(
    "model",
    [
        eb.JamesStein(),
        eb.GroupLinear(n_bins=1),
        eb.ParametricSURE(),
        eb.MonotoneSURE(),
        eb.FayHerriot(),
        eb.Steinized(),
    ],
)
def test_no_signal_gives_one_value_and_a_warning(model):
    X = sample()[0] * [0.01, 1]
    with pytest.warns(NoSignalWarning, match="all estimates are equal"):
        result = shrink(model, X)
    assert np.ptp(result) < 1e-12
    assert abs(result[0] - X[:, 0].mean()) < 0.01


def test_dersimonian_laird_with_a_nearly_exact_row():
    X, _ = sample(40)
    X[0, 1] = 1e-9  # a much smaller sigma would be read as exactly zero
    # In the limit, the weighted mean is that row's x.
    weights = X[1:, 1] ** -2
    expected = (weights @ (X[1:, 0] - X[0, 0]) ** 2 - 39) / (2 * weights.sum())
    assert eb.FayHerriot("dersimonian_laird").fit(X).prior_variance_ == pytest.approx(
        expected, 1e-5
    )


@pytest.mark.filterwarnings("ignore::sklearn_ebshrink.exceptions.NoSignalWarning")
@pytest.mark.parametrize("least", [0.5, 0.02])
def test_the_dersimonian_laird_variance_in_the_mse_matches_a_simulation(least):
    random = np.random.default_rng(0)
    sigma = np.append(least, random.uniform(0.5, 2, 59))
    draws = random.normal(0, np.hypot(sigma, 1), (20_000, 60))
    weights = sigma**-2
    q = (draws - (draws @ weights / weights.sum())[:, None]) ** 2 @ weights
    simulated = np.var((q - 59) / (weights.sum() - weights @ weights / weights.sum()))
    # A table whose estimate is the true variance of 1.
    scale = np.sqrt((59 + weights.sum() - weights @ weights / weights.sum()) / q[0])
    model = eb.FayHerriot("dersimonian_laird").fit(np.column_stack([scale * draws[0], sigma]))
    assert model.prior_variance_ == pytest.approx(1)
    variance = model.rule_.standard.estimator_variance * model.rule_.units.scale**4
    assert variance == pytest.approx(simulated, rel=0.05)
