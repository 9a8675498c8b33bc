"""Tables that could be read in more than one way."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import sklearn_ebshrink as eb
from benchmarks.tables import with_levels
from sklearn_ebshrink.exceptions import NoiseModelWarning

QUICK = {"estimate": "x", "se": "se", "shrinker": eb.FayHerriot()}


@pytest.fixture
def counts():
    random = np.random.default_rng(0)
    size = random.integers(100, 1000, 100)
    return pd.DataFrame({"k": random.binomial(size, random.beta(2, 8, 100)), "n": size})


def test_a_number_that_also_names_a_column(counts):
    numbered = counts.set_axis([0, 1], axis=1)
    with pytest.raises(ValueError, match=r"exposure=\[1\] for the column, or exposure=1.0"):
        eb.shrink(numbered, events=0, exposure=1)
    for given, named in (([1], "n"), (1.0, 1)):
        assert_allclose(
            eb.shrink(numbered, events=0, exposure=given).shrunk,
            eb.shrink(counts, events="k", exposure=named).shrunk,
        )


def test_the_columns_of_an_aggregation_are_named_by_tuples():
    table = with_levels(400, 20).groupby("level").agg({"x": ["mean", "sem"]})
    result = eb.shrink(table, estimate=("x", "mean"), se=("x", "sem"), shrinker=eb.FayHerriot())
    assert_allclose(result["shrunk"], eb.FayHerriot().fit(X := table.to_numpy()).predict(X))
    with pytest.raises(ValueError, match="already has 'shrunk'"):
        eb.shrink(result, estimate=("x", "mean"), se=("x", "sem"))


def test_rates_in_place_of_counts(counts):
    for rates in ("k = k / n", "k = k / n / 100"):
        with pytest.raises(ValueError, match=r"'k'.*no count.*multiply them by the trials"):
            eb.shrink(counts.eval(rates), successes="k", trials="n")
    with pytest.warns(NoiseModelWarning, match="'k' holds mostly fractions"):
        eb.shrink(counts.eval("k = 100 * k / n"), successes="k", trials="n")


@pytest.mark.parametrize("name", ["se", "lfcSE", "pvalue"])
def test_a_variance_that_is_named_like_something_else(name):
    table = with_levels(100, 5)
    with pytest.warns(NoiseModelWarning, match="name it in se="):
        eb.shrink({"x": table.x, name: table.se}, estimate="x", variance=name)
    for innocent in ("se2", "se_squared", "se^2", "se²", "se_square", "v"):
        eb.shrink({"x": table.x, innocent: table.se**2}, estimate="x", variance=innocent)


def test_series_in_a_dict_must_be_aligned():
    table = with_levels(50, 5)
    with pytest.raises(ValueError, match="'x' and 'se' have different indexes"):
        eb.shrink({"x": table.x, "se": table.se.sort_values()}, **QUICK)


@pytest.mark.parametrize("make", [dict, pd.DataFrame])
def test_large_ids_stay_apart_beside_a_missing_one(make):
    ids = [2**53 + group for group in range(8)]
    table = {"y": np.arange(81.0) % 9 + np.arange(81) % 2, "id": pd.array([*ids, None] * 9)}
    model = eb.TableShrinker(values="y", by="id").fit(make(table))
    result = model.transform(make(table))
    assert (list(result["id"])[:-1], list(result["size"])) == (ids, [9] * 9)
    assert "A missing label, which 9 have" in model.summary()


def test_values_where_a_name_or_a_label_belongs():
    table = with_levels(20, 5)
    with pytest.raises(ValueError, match="not its values"):
        eb.shrink(table, estimate=pl.Series(range(20)), se="se")
    with pytest.raises(ValueError, match=r"'tags' has \['a'\] in row 0, which is no single value"):
        eb.shrink(table.assign(tags=[["a"]] * 20), **QUICK, covariates="tags")
