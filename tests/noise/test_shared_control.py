"""Arms that share a control, against the joint normal posterior and the joint oracle."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

import sklearn_ebshrink as eb
from benchmarks import published
from benchmarks.common import mse, quietly
from sklearn_ebshrink import decisions
from sklearn_ebshrink.noise._shared_variance import fit_shared_variance

COLUMNS = ["x", "se", "test", "control_se"]


@pytest.fixture(scope="module")
def normal():
    table = published.experiments(0, "Normal", 1500, 4)
    return eb.SharedControlShrinker(eb.FayHerriot()).fit(table[COLUMNS].to_numpy()), table


@pytest.mark.parametrize(("n_arms", "control_se"), [(3, 1.0), (60, 1.0), (3, 20.0)])
def test_the_posterior_is_the_joint_normal_one(normal, n_arms, control_se):
    model, random = normal[0], np.random.default_rng(0)
    own, x = random.uniform(0.3, 1.5, n_arms) * max(control_se / 10, 1), random.normal(1, 1, n_arms)
    X = np.column_stack([x, np.hypot(own, control_se), 0 * x + 7, 0 * x + control_se])
    mean, variance = model.shrinker_.intercept_, model.shrinker_.prior_variance_
    shared, means, covariances = model.rule_.standard.models[0].guess.shared, [], []
    for value in shared.values:
        prior = variance * np.eye(n_arms) + value
        gain = prior @ np.linalg.inv(prior + np.diag(own**2) + control_se**2)
        means.append(mean + gain @ (x - mean))
        covariances.append(prior - gain @ prior)
    expected, posterior = shared.weights @ means, model.posterior(X)
    errors = [
        c + np.outer(m - expected, m - expected) for m, c in zip(means, covariances, strict=True)
    ]
    covariance = np.average(errors, axis=0, weights=shared.weights_if_shared)
    assert_allclose(posterior.mean(), expected, atol=0.01)
    assert_allclose(posterior.std(), np.sqrt(np.diag(covariance)), rtol=0.01)
    assert_allclose(np.cov(posterior[:3].sample(40_000)), covariance[:3, :3], atol=0.025)
    draws = random.multivariate_normal(expected, covariance, 40_000)
    chance, loss = decisions.best(model, X, n_samples=20_000)
    assert_allclose(
        chance, np.bincount(draws.argmax(axis=1), minlength=n_arms) / 40_000, atol=0.015
    )
    assert_allclose(loss, (draws.max(axis=1) - draws.T).mean(axis=1), atol=0.03)


def test_the_score_is_minus_the_error(normal):
    model, table = normal
    X = table[COLUMNS].to_numpy()
    assert -model.score(X) == pytest.approx(mse(model.predict(X), table.mu), abs=0.1)


def test_rows_without_a_label_or_information_leave_the_others_alone(normal):
    model, X = normal[0], normal[1][COLUMNS].to_numpy()[:4]
    odd = [[np.nan, 1, 0, 0.5], [np.nan, np.inf, 0, 0.5], [9, 0, 0, 0], [3, 1, np.nan, np.nan]]
    assert_allclose(model.predict(np.vstack([X, odd]))[:4], model.predict(X))
    # A fit on one experiment has no shared part, which those rows would get too.
    model = clone(model).fit(published.experiments(0, "Normal", 1, 400)[COLUMNS].to_numpy())
    result, inner = model.predict(np.vstack([X, odd])), model.shrinker_
    blank, alone = inner.posterior([[0, np.inf], [3, 1]]).mean()
    assert_allclose(result, [*model.predict(X), np.nan, blank, 9, alone])


@pytest.mark.parametrize("prior", published.MIXTURES)
def test_it_is_near_the_joint_oracle(prior):
    oracle, plain, _, error, covered = published.control_run(0, prior, 800, 4)
    assert error < 1.04 * oracle < plain
    assert covered > 0.86


def test_one_control_for_all_rows_widens_every_interval():
    tables = [published.experiments(seed, "Normal", 1, 40) for seed in range(60)]
    roles = {"control": "test", "control_se": "control_se", "shrinker": eb.FayHerriot()}
    runs = [quietly(lambda t: published.scored(t, **published.KNOWN, **roles), t) for t in tables]
    assert np.mean(runs, axis=0)[1] > 0.86


@pytest.mark.parametrize("seed", range(4))
def test_the_mean_error_of_few_controls_gives_the_zeros_no_sign(seed):
    table = published.experiments(seed, "90% zeros, wide effects", 2, 500)
    found = eb.SharedControlShrinker().fit(table[COLUMNS]).predict_lfsr(table[COLUMNS]) < 0.05
    assert np.mean(table.mu[found] == 0) < 0.06


def test_a_control_that_is_just_another_arm_gives_the_true_values_a_shared_part():
    random, test = np.random.default_rng(0), np.arange(2400) // 3
    mu = random.normal(size=2400) - random.normal(size=800)[test]
    x = random.normal(mu) - random.normal(size=800)[test]
    X = np.column_stack([x, np.full(2400, np.sqrt(2)), test])
    posterior = eb.SharedControlShrinker().fit(X).posterior(X)
    # Signal and noise have the same covariance, so the posterior has half of it, about x / 2.
    assert mse(posterior.mean(), x / 2) < 0.02
    assert_allclose(posterior.std().mean(), 1, atol=0.06)
    assert_allclose(np.cov(posterior[:3].sample(20_000)), (1 + np.eye(3)) / 2, atol=0.1)


def arms_table(seed, n_tests, n_arms, shared, kind="plain"):
    """Return the columns and the true values, whose shared part has the deviation `shared`."""
    random, test = np.random.default_rng(seed), np.repeat(np.arange(n_tests), n_arms)
    parts, own = random.normal(0, shared, n_tests), random.normal(0, 0.3, len(test))
    se, control_se = np.ones(len(test)), np.ones(n_tests)
    if kind == "unequal":
        se, control_se = random.lognormal(0, 0.7, len(test)), random.lognormal(0, 0.7, n_tests)
    if kind == "heavy":
        own = random.standard_t(3, len(test))
    if kind == "sparse":
        own = 10 * own * (random.random(len(test)) < 0.1)
    own[0] += 50 * (kind == "wild row")
    parts[0] += 50 * (kind == "wild test")
    mu = parts[test] + own
    x = random.normal(mu + random.normal(0, control_se)[test], se)
    return np.column_stack([x, np.hypot(se, control_se[test]), test, control_se[test]]), mu


def fitted_posterior(X, shrinker=None):
    return quietly(eb.SharedControlShrinker(shrinker).fit, X).posterior(X)


@pytest.mark.parametrize(
    "setting",
    [
        (40, 4, 0),
        (40, 4, 0.4),
        (40, 4, 1),
        (40, 4, 4),
        (3, 30, 1),
        (5, 10, 1),
        (8, 4, 4),
        (40, 4, 1, "unequal"),
        (40, 4, 1.7, "heavy"),
        (6, 10, 1, "wild row"),
        (6, 10, 1, "wild test"),
    ],
    ids=str,
)
def test_any_shared_part_is_covered_at_no_cost_in_error(setting):
    runs = []
    for seed in range(30):
        X, mu = arms_table(seed, *setting)
        posterior, plain = fitted_posterior(X), quietly(eb.AutoShrinker().fit, X[:, :2])
        low, high = posterior.quantile([0.05, 0.95]).T
        errors = mse(posterior.mean(), mu), mse(plain.predict(X[:, :2]), mu)
        runs.append([np.mean((low <= mu) & (mu <= high)), *errors])
    covered, error, plain_error = np.mean(runs, axis=0)
    assert covered > 0.85
    assert error < 1.03 * plain_error


def test_the_evidence_for_a_shared_part_is_that_of_the_joint_normal_model():
    X, _ = arms_table(0, 8, 40, 1, "unequal")
    x, label, control_se = X[:, 0], X[:, 2].astype(int), X[:, 3]
    noise, same = X[:, 1] ** 2 - control_se**2, label == label[:, np.newaxis]
    shared, log_factor = fit_shared_variance(x, noise, control_se, label, 0.09)

    def likelihood(variance):  # a wide normal prior stands for the centre's flat one
        covariance = np.diag(noise + 0.09) + same * (control_se**2 + variance) + 1e4
        return stats.multivariate_normal.logpdf(x, cov=covariance)

    typical = np.median(control_se[::40] ** 2 + 1 / np.bincount(label, 1 / (noise + 0.09)))
    kept = (np.arange(100) + 0.5) / 100
    ratios = np.exp([likelihood(typical * b / (1 - b)) for b in kept] - likelihood(0))
    assert log_factor == pytest.approx(-np.log((1 + ratios.mean()) / 2), abs=0.05)
    assert shared.weights @ (shared.values / (shared.values + typical)) == pytest.approx(
        np.mean(kept * ratios) / (1 + ratios.mean()), abs=0.01
    )


@pytest.mark.parametrize(
    ("setting", "shrinker", "reach"),
    [((40, 4, 0), eb.FayHerriot(), 3), ((4, 100, 0, "sparse"), eb.SpikeSlab(), 4)],
    ids=["normal", "sparse"],
)
def test_nothing_jumps_as_the_tests_move_apart(setting, shrinker, reach):
    """Both priors are continuous in their rows. The default one adds components in steps."""
    X, _ = arms_table(0, *setting)
    direction = np.random.default_rng(1).normal(size=setting[0])[X[:, 2].astype(int)]

    @cache
    def results(size):
        posterior = fitted_posterior(X + np.outer(size * direction, [1, 0, 0, 0]), shrinker)
        return np.append(posterior.mean(), posterior.std())

    # Each round closes in on the steepest of its steps, which is where a jump would be.
    ends = 0, reach
    for n_steps in (12, *[2] * 19):
        sizes = np.linspace(*ends, n_steps + 1)
        changes = np.abs(np.diff([results(size) for size in sizes], axis=0)).max(axis=1)
        ends = sizes[changes.argmax() :][:2]
    assert np.ptp(ends) < 1e-6
    assert changes.max() < 1e-3


@pytest.mark.parametrize("setting", [(6, 10, 1, "unequal"), (4, 100, 0.7, "sparse")], ids=str)
def test_the_names_of_the_labels_do_not_matter(setting):
    X, _ = arms_table(0, *setting)
    renamed = X.copy()
    renamed[:, 2] = np.random.default_rng(0).normal(size=setting[0])[X[:, 2].astype(int)]
    first, second = fitted_posterior(X), fitted_posterior(renamed)
    assert_allclose(first.quantile([0.05, 0.5]), second.quantile([0.05, 0.5]), atol=1e-8)


def test_draws_of_averaged_models_follow_their_posterior():
    tables = (arms_table(seed, 4, 100, 1, "sparse")[0] for seed in range(20))
    fits = ((eb.SharedControlShrinker().fit(X), X) for X in tables)
    model, X = next(fit for fit in fits if fit[0].rule_.standard.weights[0] < 0.8)
    posterior = model.posterior(X)[::40]
    draws = posterior.sample(20_000)
    assert_allclose(draws.mean(axis=1), posterior.mean(), atol=0.03)
    assert_allclose(draws.std(axis=1), posterior.std(), rtol=0.05)


def test_a_shared_variance_of_format_3_is_taken_as_known():
    X, _ = arms_table(0, 40, 4, 1)
    state = eb.SharedControlShrinker(eb.FayHerriot()).fit(X).__getstate__()
    (old,) = state["rule_"]["standard"]["models"]
    guess = {name: old["guess"][name] for name in ("plane", "variance")} | {"shared_variance": 2.0}
    state["rule_"]["standard"] = old | {"guess": guess, "center_variance": 0.0}
    model = eb.SharedControlShrinker()
    model.__setstate__(state | {"_format_version": 3})
    # Forty arms show the sum of their shared part and their control's error, but not its split.
    posterior = model.posterior(np.tile([3, np.hypot(0.01, 1), 0, 1], (40, 1)))
    assert_allclose(posterior.std(), np.sqrt(2 / 3), rtol=0.01)


def test_the_draws_share_the_error_of_the_only_control():
    table = published.experiments(0, "Normal", 1, 200)
    draws = fitted_posterior(table[COLUMNS].to_numpy(), eb.FayHerriot()).sample(4000)
    # No number of arms can tell their mean effect from that error.
    control_se = table.control_se[0]
    assert draws.mean(axis=0).std() == pytest.approx(control_se * np.sqrt(1 + 1 / 200), rel=0.05)
