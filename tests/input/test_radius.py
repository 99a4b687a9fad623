"""A radius that is a duration, or 1 minus a similarity."""

from datetime import UTC, date, datetime, timedelta, timezone
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import sublinear as sl
from samples import Slices, members

TIMES = np.datetime64("2024-03-01T10:00:00") + np.array([0, 5, 11, 3600])  # in seconds
FIVE_SECONDS = timedelta(seconds=5)
ZONED = pd.Series(TIMES).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")


@pytest.mark.parametrize(
    "X",
    [
        TIMES,
        TIMES.astype("M8[ns]")[:, None],
        TIMES - TIMES[0],
        (TIMES - TIMES[0]).tolist(),
        TIMES.tolist(),
        list(TIMES),
        Slices(TIMES),
        pd.Series(TIMES),
        pd.DatetimeIndex(TIMES),
        ZONED,
        ZONED.to_frame(),
        list(ZONED),
        pl.Series(TIMES.astype("M8[ms]")).dt.replace_time_zone("Europe/Paris"),
        pa.array(TIMES, pa.timestamp("s", "UTC")),
        pd.Series(TIMES, dtype="timestamp[us][pyarrow]"),
    ],
    ids=lambda X: type(X).__name__,
)
def test_times_in_every_form(X):
    for radius in (FIVE_SECONDS, pd.Timedelta("5s"), np.timedelta64(5000, "ms")):
        result = sl.deduplicate(X, radius)
        assert result.kept.tolist() == [0, 2, 3]
        assert (result.radius, result.distance[1]) == (5, 5)
    assert members(X, timedelta(seconds=4.999), "euclidean") == [0, 1, 2, 3]
    assert sl.estimate_duplicates(X, FIVE_SECONDS).estimate == 1


def test_nanoseconds_and_days_are_exact():
    stamps = [pd.Timestamp("2024-03-01") + pd.Timedelta(k, "ns") for k in (0, 1, 3)]
    assert members(stamps, np.timedelta64(1, "ns"), "euclidean") == [0, 2]
    days = [date(1500, 1, 1), date(1500, 1, 8), date(1500, 1, 9), date(9999, 1, 1)]
    assert members(days, np.timedelta64(1, "W"), "manhattan") == [0, 2, 3]


def test_reference_times_may_have_another_unit_and_zone():
    against = [datetime(2024, 3, 1, 13, 0, 0, 500, timezone(timedelta(hours=2)))]
    result = sl.deduplicate(ZONED, FIVE_SECONDS, against=against)
    assert result.match.tolist() == [-1, -1, -1, 0] and result.distance[3] == 0.0005
    assert sl.deduplicate(TIMES, FIVE_SECONDS, against=[]).kept.tolist() == [0, 2, 3]
    assert sl.deduplicate([], FIVE_SECONDS, against=TIMES).kept.tolist() == []


@pytest.mark.parametrize(
    ("X", "radius", "options", "words"),
    [
        (TIMES, 5, {}, "timedelta"),
        (list(ZONED), 5, {}, "timedelta"),
        (list(TIMES - TIMES[0]), 5, {}, "timedelta"),
        (list(TIMES.astype("M8[ns]")[:, None]), 5, {}, "timedelta"),
        ([0, 5, 11], np.timedelta64(5, "ns"), {}, "number in their unit"),
        (pd.DataFrame({"t": TIMES, "x": 1}), FIVE_SECONDS, {}, "one column of times"),
        (TIMES, FIVE_SECONDS, {"against": TIMES - TIMES[0]}, "one column of times"),
        (TIMES, FIVE_SECONDS, {"metric": "cosine"}, "needs 'euclidean'"),
        (TIMES, -FIVE_SECONDS, {}, "not negative"),
        (TIMES, np.timedelta64(1, "M"), {}, "fixed duration"),
        (TIMES, np.timedelta64("NaT", "s"), {}, "fixed duration"),
        (np.append(TIMES, np.datetime64("NaT", "s")), FIVE_SECONDS, {}, "row 4"),
        ([datetime.now(UTC), None], FIVE_SECONDS, {}, "row 1"),
        (TIMES.astype("M8[ns]"), FIVE_SECONDS, {"against": [date(1500, 1, 1)]}, "one unit"),
    ],
)
def test_times_and_numbers_do_not_mix(X, radius, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        sl.deduplicate(X, radius, **options)


@pytest.mark.parametrize("metric", ["jaccard", "weighted_jaccard", "hamming", "precomputed"])
def test_a_pair_at_exactly_the_similarity_is_joined(metric):
    for similarity in {Fraction(k, n) for n in (6, 7, 100) for k in range(n // 3, n)}:
        n_shared, n_all = similarity.as_integer_ratio()
        X = np.array([np.arange(n_all) < n_shared, np.ones(n_all, bool)])
        if metric == "precomputed":
            X = [float(1 - similarity)]
        radius = 1 - n_shared / n_all
        result = sl.deduplicate(X, radius, metric)
        assert result.kept.tolist() == [0] and result.distance[1] <= result.radius
        assert members(X, 1 - np.float32(similarity), metric) == [0]
        assert members(X, radius - 1e-14, metric) == [0, 1]
        curve = sl.mis_curve(X, [radius], metric=metric)
        assert (curve.radii[0], curve.estimate[0]) == (radius, 1)


def test_a_number_of_bits_is_rounded_up():
    assert members([0, 3], 10 * (1 - 0.8), "bit_hamming") == [0]


def test_a_length_is_taken_as_it_is():
    assert members([0, 0.2], 1 - 0.8, "euclidean") == [0, 1]
