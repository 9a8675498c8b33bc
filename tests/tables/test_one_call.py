"""`shrink` leaves out the work that only describes a fit, and a kept fit describes itself."""

import pickle
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sklearn_ebshrink as eb
from sklearn_ebshrink._core.utils import progress

KNOWN = {"estimate": "x", "se": "se"}


def make_table(n=600):
    random = np.random.default_rng(0)
    se, z, group = random.uniform(0.5, 1.5, n), random.normal(size=n), np.arange(n) % 60
    x = random.normal(z + z[group] + random.standard_t(4, n), se)
    gaps = np.where(np.arange(n) % 50, z, np.nan)
    labels = {"group": group, "rater": (np.arange(n) % 7).astype(str)}
    return {"x": x, "se": se, "z": z, "curved": np.exp(z), "gaps": gaps} | labels


@pytest.mark.parametrize(
    "roles",
    [
        KNOWN,
        *(KNOWN | {"covariates": name} for name in ("z", "curved", "gaps")),
        KNOWN | {"groups": "group"},
        KNOWN | {"shrinker": eb.NPMLE()},
        {"values": "x", "by": "group"},
        {"values": "x", "by": "group", "adjust": ["rater", "z"]},
    ],
    ids=str,
)
def test_its_columns_are_those_of_a_kept_fit_and_of_each_summary_alone(roles):
    result = eb.shrink(table := make_table(), **roles)
    model = eb.TableShrinker(**roles).fit(table)
    kept = model.transform(table)
    for name in ("shrunk", "std", "low", "high"):
        assert_allclose(result[name], kept[name], rtol=1e-12)
    assert_allclose([kept["shrunk"], kept["std"]], model.predict(table, return_std=True), 1e-12)
    assert_array_equal(np.column_stack([kept["low"], kept["high"]]), model.predict_interval(table))


def test_a_fit_after_it_is_described_in_full():
    with pytest.raises(ValueError, match="absent"):
        eb.shrink(table := make_table(), estimate="x", se="absent")
    assert eb.TableShrinker(**KNOWN).fit(table).shrinker_.risk_ > 0


def test_it_is_silent_unless_asked(capsys):
    eb.shrink(make_table(), **KNOWN, verbose=1)
    stages = [line.partition("s] ")[2] for line in capsys.readouterr().out.splitlines()]
    assert stages[:2] == ["Reading the table", "Fitting the prior"]
    assert stages[-1] == "Done"
    eb.shrink(make_table(), **KNOWN)
    assert capsys.readouterr() == ("", "")
    with pytest.raises(ValueError, match="verbose must be"):
        eb.shrink(make_table(), **KNOWN, verbose="yes")


def test_a_long_stage_says_how_far_it_has_come(capsys, monkeypatch):
    model = eb.TableShrinker(**KNOWN, verbose=1).fit(make_table())
    capsys.readouterr()
    monkeypatch.setattr(progress, "_PAUSE", 0)
    model.transform({"x": np.zeros(140_000), "se": np.ones(140_000)})
    assert "% of this pass" in capsys.readouterr().out


def test_a_notebook_shows_the_summary_as_a_table_with_the_names_escaped():
    name = "<script>a & b</script>"
    table = make_table()
    summary = eb.TableShrinker(**KNOWN, covariates=name).fit(table | {name: table["z"]}).summary()
    rows = ElementTree.fromstring(summary._repr_html_())
    assert [row[0].text for row in rows] == ["Model", "Error", "Rows", "Checks"]
    assert repr(name) in rows[0][1].text
    assert " ".join(f"{title.text}: {text.text}" for title, text in rows).split() == summary.split()
    assert type(pickle.loads(pickle.dumps(summary))) is str


@pytest.mark.parametrize(
    ("change", "roles", "message"),
    [
        ({"se": np.zeros(600)}, KNOWN, "positive value in column 'se'"),
        ({"n": np.zeros(600)}, KNOWN | {"n": "n"}, "column 'se' and in n="),
        ({"x": [], "se": []}, KNOWN, "no rows"),
        ({"se": np.zeros(600)}, {"estimate": ["x", "z"], "se": ["se", "curved"]}, "column 'se'"),
        ({}, KNOWN | {"bounds": (100, None)}, "column 'x'"),
    ],
)
def test_an_error_speaks_of_the_columns_and_not_of_the_estimator(change, roles, message):
    table = change if change.get("x") == [] else make_table() | change
    with pytest.raises(ValueError, match=message) as caught:
        eb.shrink(table, **roles)
    assert not re.search("Shrinker|sigma", str(caught.value))
