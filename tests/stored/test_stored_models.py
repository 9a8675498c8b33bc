"""Fitted models that any release has stored must keep opening, whole."""

import pickle

import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import sklearn_ebshrink as eb

from ..test_conformance import CHECKED
from .write import FOLDER

FILES = sorted(FOLDER.glob("format-*/*.pickle"))
# A RegressorShrinker holds a regressor of scikit-learn's, which warns of any other version.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_model_gives_its_stored_outputs(path):
    record = pickle.loads(path.read_bytes())
    model = record["model"]
    for method, expected in record["outputs"].items():
        assert_allclose(getattr(model, method)(record["X"]), expected, rtol=1e-7, atol=1e-9)
    assert set(record["attributes"]) <= set(vars(model))
    assert repr(clone(model)) == repr(model)


def test_every_estimator_is_stored():
    stored = {type(pickle.loads(path.read_bytes())["model"]) for path in FILES}
    assert stored >= {type(model) for model in CHECKED}


def test_a_later_format_is_refused():
    state = eb.NEST().__getstate__() | {"_format_version": 10**6}
    with pytest.raises(ValueError, match="later release"):
        eb.NEST().__setstate__(state)
