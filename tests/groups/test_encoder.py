import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn import config_context
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import TargetEncoder

from benchmarks.encoder import SETS, split_errors
from sklearn_ebshrink import ShrinkageEncoder

KINDS = ["continuous", "binary", "multiclass"]


def rows(kind, n=600, n_groups=30):
    random = np.random.default_rng(0)
    shop, effects = random.integers(n_groups, size=n), random.normal(size=n_groups)
    value = random.normal(effects[shop])
    frame = pd.DataFrame({"shop": [f"s{i:03}" for i in shop], "day": random.integers(4, size=n)})
    labels = np.array(["bad", "fair", "good"])[np.digitize(value, [-0.5, 0.5])]
    return frame, {"continuous": value, "binary": value > 0, "multiclass": labels}[kind], effects


@pytest.mark.parametrize("kind", KINDS)
def test_it_has_the_shape_of_target_encoder(kind):
    X, y, _ = rows(kind)
    X = X.assign(shop=X.shop.astype("category").where(X.index >= 20), day=X.day.where(X.day > 0))
    ours, theirs = ShrinkageEncoder().fit(X, y), TargetEncoder().fit(X, y)
    assert ours.target_type_ == theirs.target_type_
    assert_array_equal(ours.classes_, theirs.classes_)
    assert_allclose(ours.target_mean_, theirs.target_mean_)
    assert_array_equal(ours.get_feature_names_out(), theirs.get_feature_names_out())
    assert list(map(str, ours.categories_)) == list(map(str, theirs.categories_))
    for own, other in zip(ours.encodings_, theirs.encodings_, strict=True):
        assert_allclose(own, other, atol=0.3)
    new = pd.DataFrame({"shop": ["new", np.nan, "s001"], "day": [9, np.nan, 1]})
    result, n_outputs = ours.transform(new), np.size(ours.target_mean_)
    assert_allclose(result[0], np.tile(ours.target_mean_, 2))
    assert_allclose(result[1], [each[-1] for each in ours.encodings_])
    assert_allclose(result[2, :n_outputs], [each[1] for each in ours.encodings_[:n_outputs]])


@pytest.mark.parametrize("kind", KINDS)
def test_fit_transform_is_cross_fitted(kind):
    X, y, _ = rows(kind)
    X = X[["shop"]]
    result = ShrinkageEncoder(cv=2).fit_transform(X, y)
    splitter = (KFold if kind == "continuous" else StratifiedKFold)(2, shuffle=True, random_state=0)
    for train, test in splitter.split(X, y):
        expected = ShrinkageEncoder().fit(X.iloc[train], y[train]).transform(X.iloc[test])
        assert_allclose(result[test], expected)


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("column", ["ids", "ids with a repeat", "noise"])
def test_a_useless_column_is_nearly_constant(kind, column):
    _, y, _ = rows(kind, 2000)
    X = np.random.default_rng(1).integers(200, size=2000) if column == "noise" else np.arange(2000)
    if "repeat" in column:
        X[1], y[1] = X[0], y[0]
    X = X[:, np.newaxis]
    assert ShrinkageEncoder().fit(X, y).transform(X).std() < 0.05 * y.std()


@pytest.mark.parametrize("kind", KINDS[:2])
def test_the_summary(kind):
    X, y, effects = rows(kind, 3000, 300)
    table = pd.DataFrame(ShrinkageEncoder().fit(X, y).summary("shop"))
    groups = pd.Series(y).groupby(X.shop).agg(["size", "mean"])
    assert_array_equal(table["category"], groups.index)
    assert_allclose(table[["size", "raw"]], groups)
    truth = effects if kind == "continuous" else norm.cdf(effects)
    assert np.mean((table.low <= truth) & (truth <= table.high)) == pytest.approx(0.9, abs=0.05)
    assert np.mean((table.shrunk - truth) ** 2) == pytest.approx(np.mean(table["std"] ** 2), 0.25)


def test_the_summary_of_a_class_and_of_ids():
    X, y, _ = rows("multiclass")
    encoder = ShrinkageEncoder().fit(X.assign(day=X.index), y)
    assert_array_equal(encoder.summary(0, label="good")["shrunk"], encoder.encodings_[2])
    assert np.isnan(encoder.summary("day", label="bad")["std"]).all()
    with pytest.raises(ValueError, match="label must be one of"):
        encoder.summary()
    with pytest.raises(ValueError, match="column must be"):
        encoder.summary("week")


@pytest.mark.parametrize("kind", KINDS[:2])
def test_one_clear_category_among_thousands_of_alike_ones(kind):
    random = np.random.default_rng(0)
    X = np.append(np.zeros(60), random.integers(1, 3000, 9000))[:, np.newaxis]
    y = random.normal(1.5 * (X[:, 0] == 0))
    table = ShrinkageEncoder().fit(X, y if kind == "continuous" else y > 0).summary()
    assert table["shrunk"][0] > (table["raw"][0] + table["shrunk"][1]) / 2


def test_a_splitter_gets_its_groups():
    X, y, _ = rows("continuous")
    result = ShrinkageEncoder(cv=GroupKFold(2)).fit_transform(X[["shop"]], y, groups=X.shop)
    assert len(np.unique(result)) == 2  # every shop is unseen in its own fold


def test_given_categories():
    X, y, _ = rows("continuous")
    encoder = ShrinkageEncoder([["s002", "absent", "s000", "s001"]]).fit(X[["shop"]], y)
    assert_array_equal(
        encoder.summary()["size"], [sum(X.shop == s) for s in encoder.categories_[0]]
    )
    assert encoder.encodings_[0][1] == pytest.approx(y.mean())


def test_polars_in_and_out():
    X, y, _ = rows("binary")
    encoder = ShrinkageEncoder(cv=2).set_output(transform="polars")
    result = encoder.fit_transform(pl.DataFrame(X.to_dict("list")), y)
    assert result.columns == ["shop", "day"]
    assert_allclose(result, ShrinkageEncoder(cv=2).fit_transform(X, y))


def test_bad_input_leaves_the_old_fit():
    X, y, _ = rows("continuous")
    expected = (encoder := ShrinkageEncoder().fit(X, y)).transform(X)
    with pytest.raises(ValueError, match="NaN"):
        encoder.fit(X[::-1], np.where(y > 2, np.nan, y))
    with pytest.raises(ValueError, match="exactly once"):
        encoder.set_params(cv=ShuffleSplit(2)).fit_transform(X[:99], y[:99])
    assert_array_equal(encoder.transform(X), expected)


@pytest.mark.parametrize("name", SETS)
def test_real_data(name):
    _, random_intercept, ours, target_encoder = np.sum([split_errors(s, name) for s in range(3)], 0)
    assert ours < min(1.05 * random_intercept, target_encoder)


def test_a_label_is_encoded_alike_whatever_is_beside_it():
    y = np.tile([0.0, 5, 10], 20) + np.random.default_rng(0).normal(size=60)
    model = ShrinkageEncoder().fit(np.tile(["a", "b", "c"], 20).astype(object)[:, None], y)
    mixed = model.transform(np.array([["a"], [3]], dtype=object))[:, 0]
    assert_allclose(mixed, [model.encodings_[0][0], model.target_mean_])
    days = pd.DataFrame({"day": pd.to_datetime(["2020-01-01", "2020-01-02", None] * 20)})
    assert_allclose(model.fit(days, y).transform(days[2::3]), model.transform(days)[2::3])


def test_each_of_two_categories_gets_one_row_of_the_overall_mean():
    y = np.array([0.0, 0.1, -0.1, 9.9, 10.1, 10])
    encodings = ShrinkageEncoder().fit([[0]] * 3 + [[1]] * 3, y).encodings_[0]
    assert_allclose(encodings, [(0 + 5) / 4, (30 + 5) / 4])


def test_listed_categories_that_differ_only_from_the_others():
    X = np.random.default_rng(0).integers(10, size=(500, 1))
    y = np.random.default_rng(1).normal(10.0 * (X[:, 0] < 4))
    assert_allclose(ShrinkageEncoder([[0, 1, 2, 3]]).fit(X, y).encodings_[0], 10, atol=0.3)


@pytest.mark.parametrize("smooth", [0, 7.5])
def test_a_given_smoothing_is_that_of_target_encoder(smooth):
    X, y, _ = rows("continuous")
    expected = TargetEncoder(smooth=smooth).fit(X, y).transform(X)
    assert_allclose(ShrinkageEncoder(smooth=smooth, cv=None).fit(X, y).transform(X), expected)


def test_a_pipeline_routes_groups_to_the_splitter():
    X, y, _ = rows("continuous")
    with config_context(enable_metadata_routing=True):
        steps = make_pipeline(ShrinkageEncoder(cv=GroupKFold(2)), "passthrough")
        assert len(np.unique(steps.fit_transform(X[["shop"]], y, groups=X.shop))) == 2


@pytest.mark.parametrize("is_binary", [False, True])
def test_folds_that_share_a_prior_encode_as_their_own_fits_would_and_leak_nothing(is_binary):
    random, n_levels = np.random.default_rng(0), 11_000
    X = random.permutation(np.arange(8 * n_levels) % n_levels)[:, np.newaxis]
    y = random.normal(random.standard_t(5, n_levels)[X[:, 0]] / 2)
    y = 1.0 * (y > 0) if is_binary else y
    encoder = ShrinkageEncoder(cv=(folds := KFold(3)))
    encoded, (train, test) = encoder.fit_transform(X, y), next(folds.split(X))
    own = ShrinkageEncoder().fit(X[train], y[train]).transform(X[test])
    assert np.std(encoded[test] - own) < 0.05 * own.std()
    changed = np.unique(X[:300, 0], return_index=True)[1]
    other = y.copy()
    other[changed] = 1 - y[changed]
    moves = (encoder.fit_transform(X, other) - encoded)[changed, 0]
    # Its own row would give a category's encoding a slope of about 0.08.
    assert abs(np.polyfit((other - y)[changed], moves, 1)[0]) < 0.002


@pytest.mark.parametrize(
    "labels",
    [
        np.array([-128, 127, 0, 5], dtype=np.int8),
        np.array([-(2**62), 2**62, 2**62 + 1, 0]),
        np.array(["b", "a", None, "c"], dtype=object),
        np.array(["b", "a", np.nan, "c"], dtype=object),
    ],
)
def test_categories_of_any_range_are_those_of_target_encoder(labels):
    random = np.random.default_rng(0)
    X, y = labels[random.integers(3, size=(60, 1))], random.normal(size=60)
    ours, theirs = (make(smooth=1.0).fit(X, y) for make in (ShrinkageEncoder, TargetEncoder))
    assert_array_equal(ours.categories_[0].astype(str), theirs.categories_[0].astype(str))
    assert_allclose(ours.transform(labels[:, np.newaxis]), theirs.transform(labels[:, np.newaxis]))


@pytest.mark.parametrize("first", [1, 10**17])
def test_categories_given_as_text_match_whole_numbers_of_any_size(first):
    ids, y = [first, first + 1, first + 2], np.tile([0, 6, 12.5], 4)
    X = pd.DataFrame({"id": pd.array(ids * 4, "Int64")})
    encoder = ShrinkageEncoder([[*map(str, ids)]], smooth=0.0).fit(X, y)
    assert_allclose(encoder.transform(X)[:, 0], y)


def test_a_given_fraction_is_not_the_whole_number_below_it():
    X, y = pl.DataFrame({"a": [1, 2, 3] * 4, "b": [0.5, 1.5, 2.5] * 4}), np.tile([0, 6, 12.5], 4)
    encoder = ShrinkageEncoder([[1.5, 2, 3], [0.5, 1.5, 2.5]], smooth=0.0).fit(X, y)
    assert_allclose(encoder.transform(X)[:3, 0], [y.mean(), 6, 12.5])


@pytest.mark.parametrize("missing", [np.nan, "nan", None])
@pytest.mark.parametrize("spelling", ["{}", "{}.0"])
@pytest.mark.parametrize("dtype", [None, object])
def test_large_ids_given_as_text_beside_a_missing_category(missing, spelling, dtype):
    ids, y = [10**17, 10**17 + 1], np.tile([0, 6, 12.5], 4)
    X = pd.DataFrame({"id": pd.array([*ids, None] * 4, "Int64")})
    given = [*map(spelling.format, ids), missing]
    encoder = ShrinkageEncoder([np.array(given, dtype) if dtype else given], smooth=0.0)
    assert_allclose(encoder.fit(X, y).transform(X)[:, 0], y)
