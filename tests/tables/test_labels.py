"""A label is known again in any kind of table, and after a pickle."""

import datetime
import io
import pickle
import warnings
from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from numpy.testing import assert_allclose

import sklearn_ebshrink as eb
from sklearn_ebshrink.exceptions import NoiseModelWarning

N_LEVELS = 8
LEVEL = np.arange(120) % N_LEVELS
RANDOM = np.random.default_rng(0)
TRUTH = 3 * RANDOM.normal(size=N_LEVELS)[LEVEL]
FITTED, LATER = RANDOM.normal(TRUTH), RANDOM.normal(TRUTH)
QUICK = {"estimate": "x", "se": "se", "shrinker": eb.FayHerriot()}
# These cross the start of summer time.
DAYS = pd.date_range("2024-03-27", periods=N_LEVELS)
ZONED = DAYS.tz_localize("Europe/Berlin")
LABELS = {
    "text": pd.Index(list("abcdefgh")),
    "whole numbers": pd.Index(range(0, 80, 10)),
    "categories": pd.CategoricalIndex(list("abcdefgh")),
    "ordered categories": pd.CategoricalIndex(range(N_LEVELS), ordered=True),
    "dates": DAYS,
    "zoned dates": ZONED,
    "durations": DAYS - DAYS[0],
    "periods": pd.period_range("2020-01", periods=N_LEVELS, freq="M"),
    "intervals": pd.interval_range(0, N_LEVELS),
    "bins": pd.cut(np.arange(N_LEVELS), N_LEVELS),
    "bins of zoned dates": pd.cut(ZONED, N_LEVELS),
}
FRAMES = {
    "pandas": lambda table: table,
    "pandas categories": lambda table: table.astype({"label": "category"}),
    "pandas objects": lambda table: table.astype({"label": object}),
    "pandas on Arrow": lambda table: pa.table(table).to_pandas(types_mapper=pd.ArrowDtype),
    "pyarrow": pa.table,
    "polars": pl.from_pandas,
    "lists": lambda table: table.to_dict("list"),
    "series": lambda table: dict(table.items()),
    "Arrow arrays": lambda table: {name: pa.array(column) for name, column in table.items()},
}
ARROW_FRAMES = {"pandas on Arrow", "pyarrow", "polars", "Arrow arrays"}


def table_of(x, labels):
    return pd.DataFrame({"x": x, "se": 1.0, "label": labels[LEVEL]})


def frames_of(table):
    """Each kind that can hold these labels. Before version 2, polars loses pandas' own types."""
    is_old = not hasattr(pl, "Extension")
    is_pandas_own = isinstance(table.label[0], pd.Period | pd.Interval)
    # The libraries of that time also refuse some categories and intervals, or drop their zone.
    refusals = (TypeError, pa.ArrowInvalid, pl.exceptions.ComputeError) if is_old else ()
    loses_zone = table.label.dtype == "category" and getattr(table.label[0], "tzinfo", None)
    lossy = {"polars"} if is_pandas_own else ARROW_FRAMES if loses_zone else set()
    frames = []
    for name, make in FRAMES.items():
        if not (is_old and name in lossy):
            with suppress(*refusals):
                frames.append(make(table))
    return frames


def reopened(model):
    return pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize("role", ["groups", "adjust"])
@pytest.mark.parametrize("kind", LABELS)
def test_any_label_in_any_frame_gives_the_results_of_plain_text(kind, role):
    def model():
        if role == "groups":
            return eb.TableShrinker(**QUICK, groups="label")
        return eb.TableShrinker(values="x", by="se", adjust="label", shrinker=eb.FayHerriot())

    def table(x, labels):
        plain = table_of(x, labels)
        if role == "groups":
            return plain
        # Only categories are labels in adjust=, and groups must differ in theirs for that to show.
        group = (LEVEL + np.arange(120) // 40) % 6
        return plain.assign(x=x + group, se=group).astype({"label": "category"})

    expected = model().fit(table(FITTED, LABELS["text"])).predict(table(LATER, LABELS["text"]))
    fitted = frames_of(table(FITTED, LABELS[kind]))
    for first in fitted if role == "groups" else fitted[:1]:
        fit = reopened(model().fit(first))
        for later in frames_of(table(LATER, LABELS[kind])):
            assert_allclose(fit.predict(later), expected, err_msg=f"{first!r} and {later!r}")


@pytest.mark.parametrize("kind", LABELS)
def test_any_label_in_any_frame_forms_the_same_groups(kind):
    for frame in frames_of(table_of(FITTED, LABELS[kind])):
        result = eb.shrink(frame, values="x", by="label", shrinker=eb.FayHerriot())
        assert_allclose(np.asarray(result["raw"]), pd.Series(FITTED).groupby(LEVEL).mean())


@pytest.mark.parametrize("has_missing", [False, True])
@pytest.mark.parametrize("kind", LABELS)
def test_the_encoder_knows_any_label_again(kind, has_missing):
    table = table_of(FITTED, LABELS[kind])[["label"]]
    if has_missing:  # Arrow takes missing intervals only if their ends are floats
        table = table.astype("interval[float64]") if kind == "intervals" else table
        table = table.mask(LEVEL[:, None] == 3)
    frames = [each for each in frames_of(table) if not isinstance(each, dict)]
    expected = eb.ShrinkageEncoder(smooth=1.0).fit(LEVEL[:, None], FITTED).transform(LEVEL[:, None])
    for first in frames:
        fit = reopened(eb.ShrinkageEncoder(smooth=1.0).fit(first, FITTED))
        for later in frames:
            assert_allclose(fit.transform(later), expected, err_msg=f"{first!r} and {later!r}")


@pytest.mark.parametrize(
    "convert",
    [lambda days: days.date, lambda days: days.astype(str), lambda days: days.to_period()],
)
def test_days_may_come_in_another_type(convert):
    model = eb.TableShrinker(**QUICK, groups="label").fit(table_of(FITTED, DAYS))
    expected = model.predict(table_of(LATER, DAYS))
    assert_allclose(model.predict(table_of(LATER, convert(DAYS))), expected)
    converted = eb.TableShrinker(**QUICK, groups="label").fit(table_of(FITTED, convert(DAYS)))
    assert_allclose(converted.predict(table_of(LATER, DAYS)), expected)


@pytest.mark.parametrize("labels", [DAYS.strftime("%m/%d/%Y"), DAYS.day])
def test_days_in_a_type_that_cannot_be_read_are_no_new_levels(labels):
    model = eb.TableShrinker(**QUICK, groups="label").fit(table_of(FITTED, DAYS))
    with pytest.raises(ValueError, match="of another type"):
        model.predict(table_of(LATER, labels))


@pytest.mark.parametrize("role", ["groups", "time", "covariates"])
def test_a_change_of_clock_is_not_silent(role):
    model = eb.TableShrinker(**QUICK, **{role: "label"}).fit(table_of(FITTED, ZONED))
    expected = model.predict(table_of(LATER, ZONED))
    assert_allclose(model.predict(table_of(LATER, ZONED.tz_convert("Asia/Tokyo"))), expected)
    with pytest.warns(NoiseModelWarning, match="'label' has no time zone in this table"):
        in_utc = model.predict(table_of(LATER, ZONED.tz_convert(None)))
    assert_allclose(in_utc, expected)
    with pytest.raises(ValueError, match="holds durations, but held dates with a time zone"):
        model.predict(table_of(LATER, LABELS["durations"]))
    model.fit(table_of(FITTED, DAYS)).predict(table_of(LATER, DAYS.tz_localize(datetime.UTC)))
    with pytest.warns(NoiseModelWarning, match="no time zone in the fitted table"):
        model.predict(table_of(LATER, ZONED))


def test_categories_that_were_read_from_parquet_into_arrow():
    table, file = table_of(FITTED, LABELS["categories"]), io.BytesIO()
    table.to_parquet(file)
    result = eb.shrink(pd.read_parquet(file, dtype_backend="pyarrow"), values="x", by="label")
    assert_allclose(result.shrunk, eb.shrink(table, values="x", by="label").shrunk)


TEXTS = pa.array(LABELS["text"][LEVEL].tolist())


@pytest.mark.parametrize(
    "labels",
    [TEXTS.cast(pa.string_view()), TEXTS.cast(pa.binary_view()), pc.run_end_encode(TEXTS)],
    ids=lambda labels: str(labels.type),
)
def test_rare_arrow_types(labels):
    expected = eb.shrink({"x": FITTED, "label": LEVEL}, values="x", by="label")["shrunk"]
    table = pa.table({"x": FITTED, "label": labels})
    in_pandas = table.to_pandas(types_mapper=pd.ArrowDtype)
    for frame in (table, in_pandas, dict(in_pandas.items()), {"x": FITTED, "label": labels}):
        assert_allclose(np.asarray(eb.shrink(frame, values="x", by="label")["shrunk"]), expected)


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="polars is too old")
def test_integers_that_are_too_wide_for_numpy():
    expected = eb.shrink({"x": LEVEL + FITTED.round(), "label": LEVEL}, values="x", by="label")
    columns = {"x": LEVEL + FITTED.round(), "label": [2**100 + int(each) for each in LEVEL]}
    table = pl.DataFrame(
        {n: pl.Series([*map(int, c)], dtype=pl.Int128) for n, c in columns.items()}
    )
    assert_allclose(eb.shrink(table, values="x", by="label")["shrunk"], expected["shrunk"])


SIX = np.arange(120) % 6
TARGET = np.random.default_rng(0).normal(3 * SIX)
SIX_DAYS = pd.date_range("2024-01-01", periods=6, tz="Europe/Berlin")[SIX]


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table])
def test_the_encoder_reads_each_column_in_its_own_type(convert):
    text = pd.Series([*"abcde", np.nan], dtype=object)[SIX].to_numpy()
    for table in ({"day": SIX_DAYS.tz_localize(None), "whole": SIX}, {"text": text}):
        encoder = eb.ShrinkageEncoder().fit(frame := pd.DataFrame(table), TARGET)
        assert_allclose(encoder.transform(convert(frame)), encoder.transform(frame))


def column_of(labels):
    return pd.DataFrame({"g": labels})


NAIVE_DAYS, SPANS = SIX_DAYS.tz_localize(None), SIX_DAYS - SIX_DAYS[0]


@pytest.mark.parametrize(
    ("fitted", "given", "message"),
    [
        (NAIVE_DAYS, SPANS, "durations, but held dates"),
        (SIX_DAYS, SPANS, "durations, but held dates"),
        (NAIVE_DAYS, SIX, "numbers, but held dates"),
        (SIX, NAIVE_DAYS, "dates, but held numbers"),
        (SIX, SPANS, "durations, but held numbers"),
        (SPANS, NAIVE_DAYS, "dates, but held durations"),
    ],
)
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.table])
def test_the_encoder_refuses_times_in_place_of_another_kind(fitted, given, message, convert):
    encoder = eb.ShrinkageEncoder().fit(column_of(fitted), TARGET)
    with pytest.raises(ValueError, match=rf"column 0 \('g'\) holds {message}"):
        encoder.transform(convert(column_of(given)))


@pytest.mark.parametrize(
    ("fitted", "given", "message"),
    [
        (SIX, SIX.astype(str), "text, but held numbers"),
        (SIX.astype(str), SIX, "numbers, but held text"),
        (SIX, NAIVE_DAYS.date, "dates, but held numbers"),
        (SIX, SIX_DAYS, "dates, but held numbers"),
        (SIX, NAIVE_DAYS.to_period("D"), "dates, but held numbers"),
        (NAIVE_DAYS, NAIVE_DAYS.strftime("%m/%d/%Y"), "text, but held dates"),
    ],
)
def test_the_encoder_warns_of_other_labels_that_were_converted(fitted, given, message):
    encoder = eb.ShrinkageEncoder().fit(column_of(fitted), TARGET)
    with pytest.warns(NoiseModelWarning, match=message):
        assert_allclose(encoder.transform(column_of(given)), TARGET.mean())


TWO_FRAMES = list(product([pd.DataFrame, pl.from_pandas, pa.table], repeat=2))


@pytest.mark.parametrize(("first", "later"), TWO_FRAMES)
def test_the_encoder_warns_of_a_zone_that_was_lost_or_gained(first, later):
    hours = pd.date_range("2024-01-01", periods=6, freq="h", tz="Europe/Berlin")[SIX]
    zoned, naive = column_of(hours), column_of(hours.tz_localize(None))
    for fitted, given, where in [(zoned, naive, "this"), (naive, zoned, "the fitted")]:
        encoder = reopened(eb.ShrinkageEncoder().fit(first(fitted), TARGET))
        with pytest.warns(NoiseModelWarning, match=f"'g'. has no time zone in {where} table"):
            encoder.transform(later(given))


@pytest.mark.parametrize(("first", "later"), TWO_FRAMES)
@pytest.mark.parametrize(
    ("fitted", "given"),
    [(SIX_DAYS, SIX_DAYS), (NAIVE_DAYS.tz_localize("UTC"), NAIVE_DAYS)],
    ids=["one zone", "UTC and none"],
)
def test_dates_that_are_all_unseen_get_the_overall_mean(first, later, fitted, given):
    encoder = eb.ShrinkageEncoder().fit(first(column_of(fitted)), TARGET)
    encoded = encoder.transform(later(column_of(given + pd.Timedelta(days=30))))
    assert_allclose(encoded, TARGET.mean())


def test_a_null_in_an_arrow_dictionary_is_a_category_of_its_own():
    texts = pa.array([[*"abcde", None][level] for level in SIX])
    expected = eb.ShrinkageEncoder().fit(SIX[:, None], TARGET).transform(SIX[:, None])
    table = pa.table({"g": texts.dictionary_encode()})
    for frame in (table, table.to_batches()[0], table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert_allclose(eb.ShrinkageEncoder().fit(frame, TARGET).transform(frame), expected)


def test_none_and_nan_stay_apart_if_the_fit_had_both():
    labels = np.array([*"abcd", None, np.nan], dtype=object)[SIX, None]
    expected = eb.ShrinkageEncoder().fit(SIX[:, None], TARGET).transform(SIX[:, None])
    assert_allclose(eb.ShrinkageEncoder().fit(labels, TARGET).transform(labels), expected)


def test_the_encoder_knows_nanoseconds_and_missing_whole_numbers():
    whole = pd.array(SIX, "Int64")
    whole[SIX == 5] = pd.NA
    table = pd.DataFrame({"time": np.datetime64("2024-01-01", "ns") + SIX, "whole": whole})
    expected = eb.ShrinkageEncoder().fit(SIX[:, None], TARGET).transform(SIX[:, None])
    encoded = eb.ShrinkageEncoder().fit(table, TARGET).transform(table.astype({"whole": object}))
    assert_allclose(encoded, np.hstack([expected, expected]))


BY_LEVEL = eb.ShrinkageEncoder().fit(SIX[:, None], TARGET).transform(SIX[:, None])
DATES = pd.date_range("2020", periods=6)
MONTHS = pd.period_range("2020-01", periods=6, freq="M")
INSTANTS = pd.DatetimeIndex(np.datetime64("2024-01-01", "ns") + np.arange(6))
ZONED_INSTANTS = INSTANTS.tz_localize("Europe/Berlin")


def encoder_frames(table):
    return [each for each in frames_of(table) if not isinstance(each, dict)]


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table])
def test_the_encoder_refuses_zoned_dates_for_numbers_outside_pandas(convert):
    encoder = eb.ShrinkageEncoder().fit(column_of(SIX), TARGET)
    with pytest.raises(ValueError, match="holds dates, but held numbers"):
        encoder.transform(convert(column_of(SIX_DAYS)))


@pytest.mark.parametrize(
    ("labels", "categories"),
    [
        (DATES, DATES.values),
        (DATES, list(DATES)),
        (DATES.date, DATES.values.astype("M8[ns]")),
        (DATES.date, list(DATES.date)),
        (INSTANTS, INSTANTS.values),
        (INSTANTS, list(INSTANTS)),
        (ZONED_INSTANTS, ZONED_INSTANTS),
        (ZONED_INSTANTS, list(ZONED_INSTANTS)),
        (DATES - DATES[0], (DATES - DATES[0]).values),
        (MONTHS, MONTHS),
        (2**60 + np.arange(6), 2**60 + np.arange(6)),
    ],
)
@pytest.mark.parametrize("other", [SIX % 2, SIX % 2 / 2, (SIX % 2).astype(str)])
def test_given_categories_are_read_in_the_type_of_their_column(labels, categories, other):
    for frame in encoder_frames(pd.DataFrame({"label": labels[SIX], "k": other})):
        encoder = eb.ShrinkageEncoder([categories, np.unique(other)]).fit(frame, TARGET)
        assert_allclose(encoder.transform(frame)[:, :1], BY_LEVEL, err_msg=repr(frame))


@pytest.mark.parametrize("convert", [pl.DataFrame, pa.table])
@pytest.mark.parametrize("categories", [[5, 4, 3, 2, 1, 0], [*range(6), np.nan]])
def test_given_numbers_beside_text_may_be_unsorted_or_missing(convert, categories):
    frame = convert({"g": SIX, "s": ["a"] * 120})
    encoder = eb.ShrinkageEncoder([categories, ["a"]]).fit(frame, TARGET)
    assert_allclose(encoder.transform(frame)[:, :1], BY_LEVEL)
    with pytest.raises(ValueError, match=r"In column 1, .* duplicate"):
        eb.ShrinkageEncoder([categories, ["a", "a"]]).fit(frame, TARGET)
    with pytest.raises(ValueError, match="Shape mismatch"):
        eb.ShrinkageEncoder([categories]).fit(frame, TARGET)


@pytest.mark.parametrize(
    ("start", "dtype"), [(2**60, "Int64"), (-(2**53) - 5, "Int64"), (2**63, "UInt64")]
)
def test_large_whole_numbers_stay_apart_beside_nulls(start, dtype):
    whole = pd.DataFrame({"label": pd.array([start + int(each) for each in SIX], dtype)})
    holed = whole.copy()
    holed.loc[SIX == 3, "label"] = pd.NA
    for fitted, for_null in [(whole, TARGET.mean()), (holed, BY_LEVEL[3, 0])]:
        expected = np.where(SIX[:, None] == 3, for_null, BY_LEVEL)
        for first in encoder_frames(fitted):
            encoder = eb.ShrinkageEncoder().fit(first, TARGET)
            assert_allclose(encoder.transform(first), BY_LEVEL, err_msg=repr(first))
            for later in encoder_frames(holed):
                assert_allclose(encoder.transform(later), expected, err_msg=repr(later))


def test_large_whole_numbers_are_known_in_other_types():
    signed = 2**60 + SIX[:, None]
    encoder = eb.ShrinkageEncoder().fit(signed, TARGET)
    assert_allclose(encoder.transform(signed.astype(np.uint64)), BY_LEVEL)
    exact = column_of(pd.array(2**60 + 1 + 10**6 * SIX, "Int64"))
    exact.loc[SIX == 3, "g"] = pd.NA
    for first, later in product([exact, exact.astype(float)], repeat=2):
        assert_allclose(eb.ShrinkageEncoder().fit(first, TARGET).transform(later), BY_LEVEL)


@pytest.mark.parametrize("times", [INSTANTS, ZONED_INSTANTS, INSTANTS - INSTANTS[0]])
def test_the_encoder_knows_nanoseconds_in_any_frame(times):
    table = pd.DataFrame({"label": times[SIX]})
    frames = encoder_frames(table)
    if times.dtype.kind == "M":
        frames.append(table.map(pd.Timestamp.isoformat))
    unseen = table + pd.Timedelta(6, "ns")
    for first in frames:
        encoder = eb.ShrinkageEncoder().fit(first, TARGET)
        assert_allclose(encoder.transform(unseen), TARGET.mean())
        for later in frames:
            assert_allclose(encoder.transform(later), BY_LEVEL, err_msg=f"{first!r} and {later!r}")


@pytest.mark.parametrize("placeholder", ["", "(none)", "unknown"])
@pytest.mark.parametrize("dtype", [object, str])
def test_a_placeholder_among_written_dates_leaves_them_dates(placeholder, dtype):
    written = np.array([placeholder, *DATES[1:].astype(str)], dtype=dtype)[SIX, None]
    later = (DATES + pd.Timedelta(days=30)).values[SIX, None]
    for fitted, given in [(written, later), (later, written)]:
        assert_allclose(eb.ShrinkageEncoder().fit(fitted, TARGET).transform(given), TARGET.mean())


def test_a_quarter_is_not_its_first_month():
    table = pd.DataFrame({"g": pd.period_range("2020-01", periods=6, freq="M")[SIX]})
    encoder = eb.ShrinkageEncoder().fit(table, TARGET)
    assert_allclose(encoder.transform(table.assign(g=table.g.dt.asfreq("Q"))), encoder.target_mean_)


@pytest.mark.parametrize("role", ["groups", "covariates", "time", "adjust"])
def test_a_fit_to_the_numbers_behind_arrow_periods_takes_the_periods(role):
    months = pd.period_range("2020-01", periods=6, freq="M")[SIX]
    table = pd.DataFrame({"x": TARGET, "se": 1.0, "g": months, "unit": np.arange(120) // 5})
    roles = {"values": "x", "by": "unit"} if role == "adjust" else {"estimate": "x", "se": "se"}
    table["x"] += table.unit * (role == "adjust")
    numbered = table.assign(g=months.asi8)
    with warnings.catch_warnings(action="ignore"):  # that the numbers may be labels
        model = eb.TableShrinker(**roles, **{role: "g"}).fit(numbered)
    plain = pa.table(table)
    coded = pa.DictionaryArray.from_arrays(SIX, pa.array(months[:6]))
    for periods in (plain, plain.drop(["g"]).append_column("g", coded)):
        assert_allclose(model.predict(periods), model.predict(numbered))


@pytest.mark.parametrize(
    "roles",
    [
        {"estimate": "g", "se": "se"},
        {"estimate": "x", "se": "g"},
        {"estimate": "x", "p_value": "g"},
        {"values": "g", "by": "se"},
        {"events": "se", "exposure": "g"},
    ],
    ids=str,
)
def test_arrow_periods_are_no_measurements(roles):
    months = pd.period_range("2020-01", periods=6, freq="M")[SIX]
    table = pa.table(pd.DataFrame({"x": TARGET, "se": 1.0 + SIX, "g": months}))
    with pytest.raises(ValueError, match="'g' has 2020-01 in row 0, which is a date or time"):
        eb.shrink(table, **roles)
