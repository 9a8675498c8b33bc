"""The mixed model's solvers and derivatives, against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from sklearn_ebshrink._core.mixed.path import correlation
from sklearn_ebshrink._core.related import chunks, large
from sklearn_ebshrink._core.related import formula as formulas
from sklearn_ebshrink._core.related.fit import MixedFit
from sklearn_ebshrink._core.related.formula import Formula, RelatedRoles
from sklearn_ebshrink._core.related.model import MixedModel, ModelRows, Variances, WorkingRows
from sklearn_ebshrink._core.related.observations import Estimates
from sklearn_ebshrink._core.related.positions import Positions
from sklearn_ebshrink._core.related.relations import Field, Groups, SeriesPath, Slopes
from sklearn_ebshrink._core.related.scores import Scores
from sklearn_ebshrink._core.related.solved import Solved

# The columns of labels and of coordinates that each case has, and its roles.
CASES = {
    "nested": (["unit", "region"], [], RelatedRoles(["unit", "region"])),
    "crossed": (["unit", "other", "region"], [], RelatedRoles(["unit", "other", "region"])),
    "series": (
        ["unit", "region", "t"],
        ["t"],
        RelatedRoles(["unit", "region", "period"], True, "t"),
    ),
    "one series": (["other"], ["day"], RelatedRoles(["other"], time="day")),
    "map": (["region"], ["east", "north"], RelatedRoles(["region"], location="place")),
}
every_case = pytest.mark.parametrize("case", CASES)


def positions(case, n=90, seed=0):
    """Rows in no order, with uneven and repeated times, and some missing labels."""
    random = np.random.default_rng(seed)
    unit = random.integers(n // 6, size=n)
    columns = {
        "unit": np.where(np.arange(n) < 3, -1, unit),
        "region": np.where(unit == 2, -1, unit // 4),
        "other": random.integers(-1, 5, n),
        "t": random.choice([0, 1, 2, 4, 5, 9], n),
        "day": random.integers(2 * n, size=n) ** 1.2,
        "east": random.random(n).round(1),
        "north": random.random(n).round(1),
    }
    labels, axes, roles = CASES[case]
    at = Positions.of(
        np.column_stack([columns[name] for name in labels]),
        np.reshape([columns[name] for name in axes], (len(axes), n)).T.astype(float),
        random.normal(size=(n, 1)),
    )
    return roles, replace(at, size=random.normal(0, 0.5, n))


def model_of(case, n=90):
    random = np.random.default_rng(1)
    formula, at = Formula.of(*positions(case, n))
    parameters = formula.start() + random.normal(0, 0.4, len(formula.start()))
    variances = replace(Variances.start(formula, 2.0), parameters=parameters)
    working = WorkingRows(random.normal(0, 2, n), np.exp(2 * at.size), np.zeros(n))
    return MixedModel(ModelRows.of(formula, at, parameters), variances, working)


def dense_covariance(model):
    """That of the sum of the terms, straight from their definitions."""
    at, formula = model.rows.at, model.formula
    fixed = formula.basis(at.covariates)
    total = 2e6 * fixed @ fixed.T
    for relation in formula.relations:
        shape, scale = model.shape_of[relation], model.outer_scale
        if isinstance(relation, SeriesPath | Field):
            places = at.coordinates[:, relation.axes if isinstance(relation, Field) else [0]]
            distances = cdist(places, places) / relation.step
            kernel = correlation(distances, shape)
            kernel += 1e-6 * (distances == 0) * isinstance(relation, Field)
        elif isinstance(relation, Groups | Slopes):
            kernel = np.outer(*[relation.loading(at)] * 2)
        else:
            kernel = (basis := relation.design(at, shape)[0]) @ basis.T
        if relation not in formula.shared:
            is_inner = not isinstance(relation, Groups)
            level = (
                model.rows.units
                if is_inner
                else model.rows.levels[:, formula.local.index(relation)]
            )
            kernel, scale = (
                kernel * np.equal.outer(level, level),
                model.inner_scale if is_inner else scale,
            )
        elif isinstance(relation, Groups):
            label = at.label(relation.column)
            kernel = kernel * np.equal.outer(label, label) * (label >= 0)
        total += model.variance_of[relation] * np.outer(scale, scale) * kernel
    return total


def log_likelihood(model, unseen):
    covariance = dense_covariance(model) + np.diag(model.working.noise + model.own + unseen)
    x = model.working.x
    return -(x @ np.linalg.solve(covariance, x) + np.linalg.slogdet(covariance)[1]) / 2


@every_case
def test_each_centre_is_the_prediction_from_the_other_rows(case):
    model = model_of(case)
    precision = np.linalg.inv(dense_covariance(model) + np.diag(1 / model.weights))
    mean, variance = Scores.of(model).solution.from_other_rows()
    x = model.working.x
    assert_allclose(mean, x - precision @ x / np.diag(precision), atol=1e-6)
    assert_allclose(variance, 1 / np.diag(precision) - 1 / model.weights, atol=1e-6)


@every_case
def test_the_gradient_is_that_of_the_restricted_likelihood(case):
    model = model_of(case)
    gradient, information = Scores.of(model, for_derivatives=True).derivatives()
    expected = []
    for step in 1e-3 * np.eye(len(gradient)):
        moved = (model.with_parameters(model.variances.parameters + each) for each in (step, -step))
        expected.append(np.subtract(*(log_likelihood(each, model.unseen) for each in moved)) / 2e-3)
    assert_allclose(gradient, expected, atol=1e-3)
    assert np.linalg.eigvalsh(information).min() > -1e-6


@pytest.mark.parametrize("case", ["nested", "crossed", "series"])
def test_the_effects_of_levels_have_their_exact_posterior(case):
    model = model_of(case)
    precision = np.linalg.inv(dense_covariance(model) + np.diag(1 / model.weights))
    for relation, effects in Solved.of(Scores.of(model)).effects.items():
        variance, label = model.variance_of[relation], model.rows.at.label(relation.column)
        cross = variance * np.equal.outer(effects.levels, label) * model.outer_scale
        assert_allclose(effects.means, cross @ precision @ model.working.x, atol=1e-6)
        assert_allclose(effects.sds**2, variance - np.diag(cross @ precision @ cross.T), atol=1e-6)


def estimates(at, seed=0):
    random = np.random.default_rng(seed)
    truth = np.sin(3 * at.labels).sum(axis=1) + np.sin(at.coordinates / 2).sum(axis=1)
    return Estimates(random.normal(truth, np.hypot(0.5, np.exp(at.size))), np.exp(at.size))


@every_case
def test_a_new_row_gets_the_prediction_of_a_fitted_one_without_weight(case):
    """The new rows have new times, places and labels, and some of those that were fitted."""
    roles, everything = positions(case)
    formula, at = Formula.of(roles, everything[:70])
    fit = MixedFit.of(formula, at, estimates(at), 1.0)[0]
    fit = replace(fit, inflation=np.ones(len(fit.inflation)))
    whole = at.followed_by(formula.sizes.placed(everything[70:], at))
    columns = zip(vars(fit.working).values(), [0, np.inf, 0], strict=True)
    working = WorkingRows(*(np.append(old, np.full(20, new)) for old, new in columns))
    variances = replace(fit.variances, excess=tuple(0 * each for each in fit.variances.excess))
    model = MixedModel(ModelRows.of(formula, whole, variances.parameters), variances, working)
    covariance = dense_covariance(model)
    weights = np.linalg.solve(
        covariance[:70, :70] + np.diag(1 / model.weights[:70]), covariance[:70, 70:]
    )
    found = fit.centers(everything[70:])
    assert_allclose(found.mean - fit.origin, weights.T @ fit.working.x, atol=1e-3)
    has_labels = (everything.labels[70:] >= 0).all(axis=1)
    expected = np.diag(covariance[70:, 70:] - weights.T @ covariance[:70, 70:])
    assert_allclose(found.variance[has_labels], expected[has_labels], atol=1e-3)


@pytest.mark.parametrize("case", ["crossed", "series"])
def test_the_iterative_solver_agrees_with_the_exact_one(case):
    model = model_of(case, 600)
    labels = tuple(each for each in model.formula.sparse if isinstance(each, Groups))
    formula = replace(model.formula, sparse=labels)
    variances = Variances.start(formula, 1.0)
    exact, iterative = (
        Scores.of(
            MixedModel(
                ModelRows.of(each, model.rows.at, variances.parameters), variances, model.working
            ),
            n_draws=400,
            for_derivatives=True,
        )
        for each in (formula, replace(formula, is_exact=False))
    )
    expected, found = (each.solution.from_other_rows() for each in (exact, iterative))
    assert_allclose(iterative.solution.residuals, exact.solution.residuals, atol=0.01)
    assert np.mean((found[0] - expected[0]) ** 2 / expected[1]) < 1e-3
    assert_allclose(found[1], expected[1], rtol=0.15)
    (expected, information), (gradient, _) = exact.derivatives(), iterative.derivatives()
    assert np.all(np.abs(gradient - expected) < 0.3 * np.sqrt(1 + np.diag(information)))


def centres(case, n):
    roles, at = positions(case, n)
    observations = estimates(at)
    observations.x[[5, 50]] += [300, -40]
    formula, at = Formula.of(roles, at)
    fit, centers = MixedFit.of(formula, at, observations, 1.0)
    return fit, centers


@pytest.mark.parametrize("case", ["nested", "crossed", "series", "one series"])
def test_a_sample_and_chunks_give_what_the_whole_table_does(case, monkeypatch):
    whole, expected = centres(case, 6000)
    for name, value in {"_WHOLE_WORK": 0, "_SAMPLE_WORK": 0, "_LEAST_SAMPLE": 3000}.items():
        monkeypatch.setattr(large, name, value)
    monkeypatch.setattr(chunks, "_LEAST_CHUNK", 6001)
    sampled, found = centres(case, 6000)
    assert sampled.variances.parameters[0] != whole.variances.parameters[0]
    assert np.mean((found.mean - expected.mean) ** 2 / expected.variance) < 0.03
    assert np.abs(found.mean - expected.mean).max() < 1

    monkeypatch.setattr(chunks, "_CHUNK_ENTRIES", 0)
    monkeypatch.setattr(chunks, "_LEAST_CHUNK", 700)
    chunked, in_chunks = centres(case, 6000)
    assert_allclose(in_chunks.packed(), found.packed(), atol=1e-5)
    assert_allclose(chunked.variances.factors, sampled.variances.factors, atol=1e-5)
    for ours, theirs in zip(chunked.effects, sampled.effects, strict=True):
        assert_allclose(
            [ours.levels, ours.means, ours.sds],
            [theirs.levels, theirs.means, theirs.sds],
            atol=1e-5,
        )


@pytest.mark.parametrize("case", ["nested", "series"])
def test_a_step_from_the_sample_gives_the_shared_effects_of_the_whole_table(case, monkeypatch):
    for name, value in {"_WHOLE_WORK": 0, "_SAMPLE_WORK": 0, "_LEAST_SAMPLE": 6000}.items():
        monkeypatch.setattr(large, name, value)
    found = []
    for limit in (0, np.inf):
        monkeypatch.setattr(chunks, "_KNOWN_LEVERAGE", limit)
        monkeypatch.setattr(chunks, "_NEGLIGIBLE_LEVERAGE", limit)
        monkeypatch.setattr(chunks, "_MEAN_TOLERANCE", 0.02)
        found.append(centres(case, 24_000)[1])
    exact, stepped = found
    assert np.all(stepped.variance < exact.variance)  # which leaves out the shared effects' error
    assert np.mean((stepped.mean - exact.mean) ** 2 / exact.variance) < 0.005


@pytest.mark.parametrize("case", ["crossed", "series", "map"])
def test_iteration_and_lattices_give_about_what_exact_solves_do(case, monkeypatch):
    expected = centres(case, 900)[1]
    monkeypatch.setattr(formulas, "_MAX_EXACT_EFFECTS", 0)
    fit, found = centres(case, 900)
    assert not fit.formula.is_exact
    assert np.mean((found.mean - expected.mean) ** 2 / expected.variance) < 0.1
