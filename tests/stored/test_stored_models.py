"""Fitted models that any release has stored must keep opening, whole."""

import copy
import io
import pickle
import pickletools
import subprocess
import sys
import warnings
from dataclasses import fields, is_dataclass
from importlib import import_module
from typing import get_args

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import sklearn_ebshrink as eb
from sklearn_ebshrink import _stored
from sklearn_ebshrink._legacy import migration

from ..helpers import label, sample
from ..test_conformance import CHECKED, CHECKED_APART
from .write import (
    FOLDER,
    all_outputs,
    cases,
    fit,
    frame_cases,
    frame_output,
    frame_path,
    kept_rows,
    named_cases,
)

FILES = sorted(FOLDER.glob("format-*/*.pickle"))
OLD_NAMES = set(" ".join(migration.FORMAT_2_MODULES.values()).split())
every_file = pytest.mark.parametrize("path", FILES, ids=lambda p: f"{p.parent.name}/{p.stem}")
# A RegressorShrinker holds a regressor of scikit-learn's, which warns of any other version.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


class Recorder(pickle.Unpickler):
    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.modules = set()

    def find_class(self, module, name):
        self.modules.add(module)
        return super().find_class(module, name)


class UsersSubclass(eb.JamesStein):
    pass


class Reopening:
    def __setstate__(self, state):
        vars(self).update(state, reopened=True)


class WithUsersMixin(eb.JamesStein, Reopening):
    pass


def test_a_mixin_keeps_its_say_in_pickling():
    assert pickle.loads(pickle.dumps(WithUsersMixin())).reopened


def read(path):
    if path.parent.name == "format-1" and np.lib.NumpyVersion(np.__version__) < "2.0.0":
        pytest.skip("NumPy 1 cannot open arrays that NumPy 2 pickled with protocol 5")
    return path.read_bytes()


def assert_same(result, expected, atol=1e-9):
    if isinstance(expected, dict):
        assert list(result) == list(expected)
        for name in expected:
            assert_same(result[name], expected[name], atol)
    elif np.asarray(expected).dtype.kind == "f":
        assert_allclose(result, expected, rtol=1e-7, atol=atol)
    else:
        assert_array_equal(result, expected)


def assert_whole(model, record):
    for method, expected in record.get("outputs", {}).items():
        assert_same(getattr(model, method)(record["X"]), expected)
    if "all outputs" in record:
        # Format 2 served a large table in single precision, whose rounding varies by processor.
        is_rough = getattr(getattr(model, "_former", None), "grid", None) is not None
        assert_same(
            all_outputs(model, record["X"]), record["all outputs"], 1e-5 if is_rough else 1e-9
        )
    assert set(record["attributes"]) <= set(vars(model))
    assert repr(clone(model)) == repr(model)


@every_file
def test_a_stored_model_gives_its_stored_outputs(path):
    record = pickle.loads(read(path))
    assert_whole(record["model"], record)


@every_file
def test_storing_it_again_names_one_module_of_ours(path):
    record = pickle.loads(read(path))
    recorder = Recorder(pickle.dumps(record["model"]))
    assert_whole(recorder.load(), record)
    assert {m for m in recorder.modules if "ebshrink" in m} == {"sklearn_ebshrink._stored"}


def test_every_estimator_is_stored():
    latest = max(FOLDER.glob("format-*"))
    stored = {type(pickle.loads(path.read_bytes())["model"]) for path in latest.glob("*.pickle")}
    assert stored & {type(case[1]) for case in CASES} >= set(map(type, CHECKED)) | CHECKED_APART


def test_a_moved_class_opens_before_the_package_is_imported():
    stored = b"csklearn_ebshrink._smoothing.density\nKernelDensity\n."
    code = f"import pickle; print(pickle.loads({stored!r}))"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "_core.smoothing.density.KernelDensity" in result.stdout, result.stderr


def test_a_field_that_format_1_lacks_is_filled_in():
    model = pickle.loads(read(FOLDER / "format-1" / "NEST.pickle"))["model"]
    fresh = clone(model).fit(sample()[0])
    assert vars(model._density.cells).keys() == vars(fresh._density.cells).keys()


def test_joblib_and_copy_keep_the_fit(tmp_path):
    X, _ = sample()
    model = eb.NPMLE(0.2).fit(X)
    joblib.dump(model, tmp_path / "model")
    for other in (joblib.load(tmp_path / "model", mmap_mode="r"), copy.deepcopy(model)):
        assert_array_equal(other.predict(X), model.predict(X))


def test_a_later_format_is_refused():
    state = eb.NEST().__getstate__() | {"_format_version": _stored.FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="later release"):
        eb.NEST().__setstate__(state)
    with pytest.raises(ValueError, match="later release"):
        pickle.loads(pickle.dumps(eb.NEST()).replace(b"NEST", b"NEXT"))


@pytest.mark.parametrize("name", sorted(OLD_NAMES))
def test_each_name_of_format_2_leads_to_a_class(name):
    assert issubclass(migration.old_class(name), _stored.Stored)


def test_format_1_paths_lead_to_their_classes():
    for module, names in migration.FORMAT_1_MODULES.items():
        for name in names.split():
            found = Recorder(b"").find_class(f"sklearn_ebshrink.{module}", name)
            assert issubclass(migration.old_class(name), found)


@pytest.mark.parametrize("make", [eb.JamesStein, UsersSubclass])
def test_a_new_constructor_parameter_is_filled_in(make, monkeypatch):
    X, _ = sample()
    old = make().fit(X)
    state = vars(old) | {"_format_version": 2}

    def init(self, trim=0.1):
        self.trim = trim

    def opened():
        model = object.__new__(make)
        model.__setstate__(state)
        return model

    monkeypatch.setattr(eb.JamesStein, "__init__", init, raising=False)
    with pytest.raises(AttributeError, match="trim"):
        opened().get_params()
    monkeypatch.setitem(migration.ADDED, "JamesStein", {"trim": 0.0})
    assert clone(opened()).get_params() == {"trim": 0.0}
    assert_array_equal(opened().predict(X), old.predict(X))
    assert pickle.loads(pickle.dumps(make(trim=0.3))).trim == 0.3


CASES = [*((label(model), model, X) for model, X in cases()), *named_cases()]


@pytest.mark.filterwarnings("ignore::UserWarning")  # some tables are faulty on purpose
@pytest.mark.parametrize(("model", "X"), [c[1:] for c in CASES], ids=[c[0][:40] for c in CASES])
def test_the_current_format_is_plain_state_and_whole(model, X):
    model = model if hasattr(model, "n_features_in_") else fit(model, X)
    rows = kept_rows(model, X)
    data = pickle.dumps(model)
    names = {text for _, text, _ in pickletools.genops(data) if isinstance(text, str)}
    assert not names & (
        OLD_NAMES - set(eb.__all__) - set(eb.preprocessing.__all__) - set(_stored.PRIVATE_CLASSES)
    )
    (recorder := Recorder(data)).load()
    libraries = {module.partition(".")[0] for module in recorder.modules}
    allowed = {"sklearn_ebshrink", "numpy", "builtins", "datetime", "tests"}
    assert libraries <= allowed | (
        {"sklearn"} if isinstance(model, eb.RegressorShrinker) else set()
    )
    opened = pickle.loads(data)
    assert vars(opened).keys() == vars(model).keys()
    assert_same(all_outputs(opened, rows), all_outputs(model, rows))


@pytest.mark.parametrize(
    "labels",
    [
        pd.cut(np.arange(60), 6),
        pd.cut(pd.date_range("2020-01-01", periods=60, tz="UTC"), 6),
        pd.cut(pd.date_range("2024-01-01", periods=60, freq="6D", tz="Europe/Berlin"), 6),
        pd.Categorical(pd.period_range("2020-01", periods=6, freq="M").repeat(10)),
    ],
)
def test_labels_are_stored_without_pandas_objects(labels):
    frame = pd.DataFrame({"x": np.arange(60.0) + sample(60)[0][:, 0], "se": 1.0, "bin": labels})
    encoder = eb.ShrinkageEncoder().fit(frame[["bin"]], frame.x)
    shrinker = eb.TableShrinker(estimate="x", se="se", covariates="bin", shrinker=eb.FayHerriot())
    for model, X in ((encoder, frame[["bin"]]), (shrinker.fit(frame), frame)):
        reopened = (recorder := Recorder(pickle.dumps(model))).load()
        assert {m.partition(".")[0] for m in recorder.modules} <= {"sklearn_ebshrink", "numpy"}
        assert_array_equal(reopened.transform(X), model.transform(X))
    assert_array_equal(copy.deepcopy(encoder).categories_, encoder.categories_)


def test_intervals_whose_zone_was_stored_as_offsets():
    model = pickle.loads(read(FOLDER / "format-3" / "intervals-of-zoned-dates.pickle"))["model"]
    days = pd.Series(pd.date_range("2024-01-01", periods=120, freq="3D", tz="Europe/Berlin"))
    X, y = pd.cut(days, 6).to_frame("c"), np.arange(120) // 20 + np.cos(np.arange(120))
    assert_allclose(model.transform(X), clone(model).fit(X, y).transform(X), atol=0.02)


@pytest.mark.parametrize("case", list(frame_cases()), ids=lambda case: case[0])
def test_a_stored_model_reads_a_frame_as_its_fit_did(case):
    name, fresh, X, y = case
    record = pickle.loads(read(frame_path(FOLDER / "format-3", name)))
    for model in (record["model"], pickle.loads(pickle.dumps(record["model"]))):
        assert_same(frame_output(model, X), record["output"])
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert_same(frame_output(model.fit(X, y), X), frame_output(fresh.fit(X, y), X))
    assert b"Former" not in pickle.dumps(model)


def test_labels_pass_through_skops():
    skops = pytest.importorskip("skops.io")
    X = pd.DataFrame({"bin": pd.cut(np.arange(60), 6)})
    model = eb.ShrinkageEncoder().fit(X, np.arange(60) // 10 + np.cos(np.arange(60)))
    data = skops.dumps(model)
    opened = skops.loads(data, trusted=skops.get_untrusted_types(data=data))
    assert_array_equal(opened.transform(X), model.transform(X))


@pytest.mark.parametrize("name", ["AutoShrinker", "CountNPMLE", "table-with-a-missing-covariate"])
def test_a_refit_leaves_nothing_of_the_old_format(name):
    record = pickle.loads(read(FOLDER / "format-2" / f"{name}.pickle"))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model, fresh = (each.fit(record["X"]) for each in (record["model"], clone(record["model"])))
    assert_same(all_outputs(model, record["X"]), all_outputs(fresh, record["X"]))
    assert b"Former" not in pickle.dumps(model)


def test_old_import_paths():
    from sklearn_ebshrink import combining

    assert combining.AutoShrinker is eb.AutoShrinker
    assert set(combining.__all__) >= {"ModeratedShrinker", "ShrinkageEncoder", "StabilizedShrinker"}
    assert (
        import_module("sklearn_ebshrink._multivariate").multivariate_tweedie
        is eb.multivariate_tweedie
    )


def test_the_members_of_a_union_differ_in_their_fields():
    """A private dataclass is stored as a dict, and only its keys say which one it was."""

    def subclasses(cls):
        return [cls, *(each for child in cls.__subclasses__() for each in subclasses(child))]

    def unions(hint):
        members = [cls for cls, _ in _stored._options(hint) if is_dataclass(cls)]
        return [members, *(union for inner in get_args(hint) for union in unions(inner))]

    hints = [hint for cls in subclasses(_stored.Stored) for hint in _stored._hints(cls).values()]
    found = [members for hint in hints for members in unions(hint) if len(members) > 1]
    assert found
    for members in found:
        assert len({frozenset(f.name for f in fields(cls)) for cls in members}) == len(members)
