"""However times are written, and wherever, they mean the same."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skfda import FDataGrid

from fate import FateError, fate
from fate.data.times import rounding
from fate.data.times.axis import Axis
from tests.studies import assert_same, words
from tests.twins import FORMULA, N, from_long, long_table, on_grid, people, values

MONTH = 365.25 / 12 / 7
PLACES = {
    "long": lambda times: from_long(long_table(times)),
    "wide": lambda times: fate(FORMULA, people(), pd.DataFrame(values(), columns=times)),
    "grid": on_grid,
    "stem": lambda times: fate(FORMULA, with_columns([f"Y_{time}" for time in times])),
}
NIGHT = ["22:00", "23:00", "00:00", "01:30"]
WEEKS = ["Baseline", "Week 4", "Week 8", "Week 12"]


def with_columns(labels):
    return people().join(pd.DataFrame(values(), columns=labels))


def axis_of(labels):
    return Axis.read(labels, "times")[0]


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    ("labels", "times"),
    [
        (NIGHT, [22, 23, 24, 25.5]),
        (["10 PM", "11:30 pm", "12:00 AM", "6 a.m."], [22, 23.5, 24, 30]),
        (["08:00 AM", "11:00 AM", "12:00 PM", "05:00 PM"], [8, 11, 12, 17]),
        (["00:00", "02:00", "24:00", "48:00"], [0, 2, 24, 48]),
        (["12:00", "18:00", "00:00", "06:00"], [12, 18, 24, 30]),
        (["D-7", "D0", "D7", "D14"], [-7, 0, 7, 14]),
        (["t-30", "t-15", "t+15", "t+30"], [-30, -15, 15, 30]),
        (["Day −7", "Day -1", "Baseline", "Day 3"], [-7, -1, 0, 3]),
        (["D-14", "D-7", "D-1", "Baseline"], [-14, -7, -1, 0]),
        (["v-1", "v-2", "v-3", "v-4"], [1, 2, 3, 4]),
        (["week-0", "week-2", "week-4", "week-8"], [0, 2, 4, 8]),
        (["Baseline", "Week 4", "wk 8", "Month 6"], [0, 4, 8, 6 * MONTH]),
        (["0", "30 min", "1 h", "2 hours"], [0, 30, 60, 120]),
        (["BL", "V1", "V2", "V10"], [0, 1, 2, 10]),
        ([".5", "1", "1.5", "2"], [0.5, 1, 1.5, 2]),
    ],
)
def test_written_times_are_read_alike_everywhere(place, labels, times):
    found, expected = PLACES[place](labels), on_grid(times)
    assert_allclose(found.grid, times)
    assert_same(found, expected)
    assert_same(found.average(), expected.average())


@pytest.mark.parametrize("place", ["long", "wide", "grid"])
@pytest.mark.parametrize(
    "labels",
    [
        ["2020Q3", "2020Q4", "2021Q1", "2021Q2"],
        ["Q3 2020", "Q4 2020", "Q1 2021", "Q2 2021"],
        ["Jul 2020", "October 2020", "Jan 2021", "Apr 2021"],
        ["2020m7", "2020m10", "2021m1", "2021m4"],
        pd.period_range("2020Q3", periods=4, freq="Q"),
    ],
)
def test_periods_are_their_first_days(place, labels):
    found = PLACES[place](labels)
    assert list(found.params.index) == list(pd.date_range("2020-07-01", periods=4, freq="QS"))
    assert_same(found, on_grid())


def test_an_offset_that_changes_with_summer_time():
    days = ["03-29T12:00+01:00", "03-30T12:00+01:00", "03-31T12:00+02:00", "04-01T12:00+02:00"]
    labels = [f"2024-{day}" for day in days]
    found = from_long(long_table(labels))
    assert list(found.params.index) == list(map(pd.Timestamp, labels))
    assert_same(found.average(), on_grid([0, 24, 47, 71]).average())
    assert len(found.window(labels[1], labels[2]).grid) == 2


def test_times_of_day_and_text_in_other_types():
    expected = on_grid([22, 23, 24, 25.5]).average()
    table = long_table(NIGHT)
    clock = long_table(map(dt.time.fromisoformat, NIGHT))
    for given in (clock, pl.from_pandas(clock), table.convert_dtypes(dtype_backend="pyarrow")):
        assert_same(from_long(given).average(), expected)


def ordered(table, categories):
    return table.assign(t=pd.Categorical(table.t, categories, ordered=True))


def test_a_night_in_no_telling_order_is_refused_until_it_has_one():
    table, expected = long_table(NIGHT), on_grid([22, 23, 24, 25.5]).average()
    for rows in (table.sort_values(["id", "t"]), table.sample(frac=1, random_state=0)):
        with pytest.raises(FateError, match="from 22:00 through midnight to 01:30"):
            from_long(rows)
        assert_same(from_long(ordered(rows, NIGHT)).average(), expected)
    with pytest.raises(FateError, match="through midnight"):  # the order says so, the gap does not
        on_grid(["08:00", "12:00", "20:00", "07:00"])


def test_a_night_with_missed_readings_starts_at_its_own_baseline():
    def fitted(times):
        table = long_table(times)
        return from_long(table[(table.index % 7 > 0) | (table.index % 4 == 0)])

    assert_same(fitted(NIGHT).average(), fitted([22, 23, 24, 25.5]).average())


@pytest.mark.parametrize(
    "labels", [["8:00", "9:00", "10:00", "11:00"], ["08:00 AM", "11:00 AM", "01:00 PM", "05:00 PM"]]
)
def test_a_day_sorted_as_text_is_still_a_day(labels):
    wide = pd.DataFrame(values(), columns=labels).sort_index(axis=1)
    assert_same(fate(FORMULA, people(), wide), on_grid())


def test_mornings_and_evenings_are_one_day_with_a_note():
    found = on_grid(["07:00", "08:00", "21:00", "22:00"])
    assert list(found.grid) == [7, 8, 21, 22]
    assert "read as one day" in words(found)


def test_named_visits_need_an_order():
    names = ["pre", "during", "post", "follow-up"]
    table = long_table(names).sample(frac=1, random_state=0)
    for unordered in (table, table.astype({"t": "category"})):
        with pytest.raises(FateError, match="pd.Categorical.*ordered=True"):
            from_long(unordered)
    table = ordered(table, ["screening", *names])
    assert_same(from_long(table).average(), on_grid().average())
    assert_same(from_long(table).window("during", "Post"), on_grid().window(1, 2))
    enum = pl.from_pandas(long_table(names)).cast({"t": pl.Enum(names)})
    assert_same(from_long(enum), on_grid())
    assert_same(on_grid(pd.Categorical(names, names, ordered=True)), on_grid())


def test_a_categorical_keeps_the_times_that_its_labels_name():
    assert list(from_long(ordered(long_table(WEEKS), sorted(WEEKS))).grid) == [0, 4, 8, 12]
    before = ["D-21", "D-14", "D-7", "D-1"]
    assert list(from_long(ordered(long_table(before), before)).grid) == [-21, -14, -7, -1]
    names = ["Screening", *WEEKS[1:]]
    assert "equally spaced" in words(from_long(ordered(long_table(names), names)))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["Baseline", "Day 0", "Day 1", "Day 2"], "'Baseline' would be time 0"),
        (["Baseline", "Week 4", "Week 8", "Unscheduled"], "'Unscheduled'"),
        (["Baseline", "Week 4", "Visit 3", "Visit 4"], "mix names or units"),
        (["30 m", "1 h", "2 h", "3 h"], "mix names or units"),
        (["y_0_25", "y_0_5", "y_0_75", "y_0_9"], "decimal point"),
        (["D-21", "D-14", "D-7", "D-1"], "minus sign or a separator"),
        (["X.7", "X0", "X14", "X28"], "minus sign as a dot"),
        (["08:00", "09:00", "10", "11"], "mix names or units"),
        (["1/2/24", "1/3/24", "1/4/24", "1/5/24"], "day and month"),
    ],
)
@pytest.mark.parametrize("place", ["long", "wide", "grid"])
def test_what_could_be_read_in_two_ways_is_refused(place, labels, message):
    with pytest.raises(FateError, match=message):
        PLACES[place](labels)


def test_hyphens_alone_are_separators():
    assert list(fate(FORMULA, with_columns(["Y-1", "Y-2", "Y-3", "Y-4"])).grid) == [1, 2, 3, 4]
    assert list(fate(FORMULA, with_columns(["Y-2", "Y-1", "Y0", "Y1"])).grid) == [-2, -1, 0, 1]
    assert "not read as a minus sign" in words(on_grid(["Y-4", "Y-3", "Y-2", "Y-1"]))


def test_a_baseline_column_is_time_zero_unless_the_formula_uses_it():
    table = with_columns(["Y_baseline", "Y_1", "Y_2", "Y_3"])
    assert_same(fate(FORMULA, table), on_grid())
    expected = fate("Y ~ A | b", table.rename(columns={"Y_baseline": "b"}))
    assert_same(fate("Y ~ A | Y_baseline", table), expected)
    assert list(fate("I(Y - Y_baseline) ~ A", table).grid) == [1, 2, 3]


@pytest.mark.parametrize("label", ["Y_0_5", "Y_final", "Y.pre", "Y_sd_1", "Y_baseline"])
def test_a_column_left_out_of_the_curve_is_named(label):
    table = with_columns([label, "Y_0", "Y_2", "Y_3"])
    assert f"left {label!r} out" in words(fate(FORMULA, table))
    assert f"left {label!r} out" in words(fate(FORMULA, people(), table.filter(like="Y")))


@pytest.mark.parametrize(
    ("labels", "given", "times"),
    [
        (WEEKS, ["week 8", "Baseline", 4, "12"], [8, 0, 4, 12]),
        (WEEKS, ["Week 6", "Day 14", "Week 0"], [6, 2, 0]),
        (["D-7", "D0", "D7"], ["D-3", "D3"], [-3, 3]),
        (NIGHT, ["23:30", "01:00", "21:00", "03:00", "1:30 AM"], [23.5, 25, 21, 27, 25.5]),
        (["2020Q1", "2020Q3"], ["2020Q2", "2020-01-11"], [91, 10]),
        (pd.to_timedelta([0, 48], unit="h"), ["12:00", "36 hours"], [0.5, 1.5]),
    ],
)
def test_arguments_take_names_and_times_between_them(labels, given, times):
    assert_allclose(axis_of(labels).times(given, "at="), times)


def test_arguments_that_name_no_time():
    fit = from_long(long_table(WEEKS))
    assert_same(fit.window("Week 4", "Week 12"), on_grid().window(1, 3))
    assert words(fit.summary(at=["Week 8"])) == words(fit.summary(at=[8]))
    with pytest.raises(FateError, match="'Weak 4', which is no visit. Did you mean 'Week 4'"):
        fit.window("Weak 4", 12)
    with pytest.raises(FateError, match="own time units"):
        on_grid().window("Week 1", 2)


def test_times_are_printed_in_the_users_words():
    assert axis_of(WEEKS).texts([12, 0]) == ["Week 12", "Baseline"]
    assert axis_of(NIGHT).texts([24, 24.25]) == ["00:00", "00:15"]
    assert axis_of(["2020Q1", "2020Q2"]).texts([91]) == ["2020Q2"]
    for labels, times in ((WEEKS, [4, 5]), (["cca.1", "cca.2"], [1]), ([1, 2], [1])):
        assert axis_of(labels).texts(times) is None


@pytest.mark.parametrize(
    "rounded", [np.arange(4) * 0.1, np.float32([0, 0.1, 0.2, 0.3]), np.arange(4) / 10 + 70.1 - 70.1]
)
def test_times_equal_up_to_rounding_are_one_time(rounded):
    table = long_table([0, 0.1, 0.2, 0.3])
    found = from_long(table.assign(t=np.where(table.id % 2, table.t, np.tile(rounded, N))))
    assert list(found.grid) == [0, 0.1, 0.2, 0.3]
    assert_same(found, on_grid())
    curves = {"Y": FDataGrid(values(), rounded), "W": FDataGrid(-values(), found.grid)}
    assert_same(fate("I((Y - W) / 2) ~ A | x", people(), curves), found)


@pytest.mark.parametrize(
    "grid", [[0.1, 0.2, 0.3, 0.4], [0, 1 / 3, 2 / 3, 1], [1990.1, 1991, 1992.7, 1995]]
)
def test_a_window_keeps_ends_that_were_rounded(grid):
    assert len(on_grid(np.float32(grid)).window(grid[1], grid[2]).grid) == 2
    assert len(on_grid(grid).window(*np.float32(grid[1:3])).grid) == 2


@pytest.mark.parametrize(
    "times",
    [
        pd.to_timedelta([0, 250, 500, 750], unit="us"),
        pd.to_timedelta([0, 1, 2, 3], unit="ns"),
        pd.to_timedelta([0, 250, 500, 86_400_000_000], unit="us"),
        pd.Timestamp("2024-05-01 10:00") + pd.to_timedelta([0, 100, 200, 300], unit="us"),
        1.7e9 + np.arange(4) / 1000,
        [1e-7, 2e-7, 1, 1000],
    ],
)
def test_close_times_stay_apart(times):
    found = from_long(long_table(times))
    assert list(found.params.index) == list(times)
    assert_same(found, on_grid())


def test_a_dense_record_is_not_one_time():
    times = np.unique(np.linspace(1000, 1001, 50_000, dtype=np.float32)).astype(float)
    assert_array_equal(rounding.merged(times), times)


def spellings(times, rng):
    """Ways to write increasing whole numbers, all in proportion to them."""
    word, gap = rng.choice(["Week", "day", "T", "visit", "M"]), rng.choice(["", " ", "_"])
    start, hour = pd.Timestamp("2023-12-25"), rng.integers(24)
    clock = [start + pd.Timedelta(hours=hour, minutes=20 * (t - times[0])) for t in times]
    yield [f"{word}{gap}{t}" for t in times]
    yield [f"{word}{gap}{t:+03}" for t in times]
    yield [f"{word}{gap}{t}" if t else "Baseline" for t in times]
    yield [f"{t}{gap}{rng.choice(['wk', 'weeks'])}" for t in times]
    yield [f"Day {t}" if t % 7 else f"Week {t // 7}" for t in times]
    yield [f"{t / 10}" for t in times]
    yield [time.strftime("%H:%M") for time in clock]
    yield [time.strftime("%I:%M %p") for time in clock]
    yield [time.isoformat() for time in clock]
    yield [str(pd.Timedelta(hours=t)) for t in times]
    yield [(start + pd.Timedelta(days=t)).date() for t in times]
    yield list(np.float32(times) / 10)


@pytest.mark.parametrize("seed", range(8))
def test_any_spelling_gives_the_same_fit_or_an_error(seed):
    rng = np.random.default_rng(seed)
    times = np.sort([0, *rng.choice(np.r_[-9:0, 1:22], 3, replace=False)]).tolist()
    expected, read = on_grid(times), 0
    for labels in spellings(times, rng):
        try:
            found = PLACES[rng.choice(["long", "wide", "grid"])](labels)
        except FateError:
            continue
        assert_allclose(found.params, expected.params)
        assert_allclose(found.average().params, expected.average().params)
        read += 1
    assert read >= 10


def test_raw_timestamps_are_no_shared_grid():
    rng, n = np.random.default_rng(0), 2000
    table = pd.DataFrame({"id": np.arange(n).repeat(5), "Y": rng.normal(size=5 * n)})
    table["t"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.random(5 * n), unit="D")
    with pytest.raises(FateError, match="would take 0.1 GB.*no shared grid"):
        from_long(table, "Y ~ 1", smooth=None)


def test_two_axes_meet_by_name():
    names = ["pre", "during", "post"]
    whole, part = (axis_of(pd.Categorical(v, names, ordered=True)) for v in (names, names[::2]))
    assert list(whole.times_of(part, np.array([0.0, 1.0]), "the other estimate")) == [0, 2]
    assert list(axis_of(WEEKS).times_of(axis_of(["Day 28"]), np.array([28.0]), "it")) == [4]
