"""Times that are spread over columns, or packed into digits."""

import re
import shlex

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odeml
from tests.data.decay import DECAY, TIMES, assert_decay, day, lines, read, y


@pytest.mark.parametrize(
    "times",
    [
        (0, 50, 100, 150, 200),
        (0, 10, 20, 30, 40, 50, 100),
        (0, 15, 30, 120, 240),
        (0, 0.25, 0.5, 1, 2),
        (1900, 1901, 2001),
        (2019.5, 2020.5, 2021.5),
    ],
)
def test_plain_times_are_not_taken_for_packed_digits(times):
    assert not read({"t": times, "y": np.ones(len(times))}).reading_doubts


@pytest.mark.parametrize(
    ("header", "cells", "unit"),
    [
        ("day,time", lambda t: f"{1 + (t + 8) // 24},{(t + 8) % 24}:00", "hours"),
        ("hour,min", lambda t: f"{(t + 470) // 60},{(t + 470) % 60}", "minutes"),
        ("date,hour", lambda t: f"{day(t // 24)},{t % 24}", "hours"),
        ("year,doy", lambda t: f"{day(t + 270):%Y,%j}", "days"),
        ("year,week", lambda t: f"{day(7 * t + 200):%G,%V}", "weeks"),
    ],
)
def test_the_parts_of_a_time_are_joined_when_named(file, header, cells, unit):
    path = file(lines(f"{header},y,u", lambda _, t: f"{cells(t)},{y(t)},{t}"))
    task = read(path, DECAY.replace("* x", "* x + u") + "input u", time=header, time_unit=unit, input=path)
    assert_decay(task.dataset)
    assert task.experiments[0].inputs["u"].times.tolist() == TIMES.tolist()
    assert not task.reading_doubts


def test_a_calendar_is_joined_only_where_one_column_does_not_tell_the_time(file):
    assert_decay(read(file(lines("day,month,year,y", lambda k, _: f"{k},5,2024,{y(k)}"))).dataset, first=1)
    years = file(lines("year,month,y", lambda k, _: f"2023,{k},{y(k)}\n2024,{k},{y(k)}"))
    assert_decay(read(years, group="year").dataset, 16, 1)
    with pytest.raises(odeml.DataError, match="line 3: year 2023, month 2, day 30 is no date"):
        read(file(lines("year,month,day,y", lambda k, _: f"2023,{k},30,1")))
    with pytest.raises(odeml.OptionError, match="cannot join month and day"):
        read(file(lines("year,month,day,y", lambda k, _: f"2023,{k},3,1")), time="month,day")


def table(text):
    header, *rows = text.split(" / ")
    return "\n".join([f"{header},y", *(f"{row},{9 - k}" for k, row in enumerate(rows))])


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("Year,Month,Date / 2023,1,2023-01-01 / 2023,1,2023-01-15 / 2023,2,2023-02-03", [0, 14, 33]),
        ("Year,Month,Date / 2023,1,1 / 2023,1,15 / 2023,2,3", [0, 14, 33]),
        ("YEAR,MO,DY,HH / 2023,1,31,0 / 2023,1,31,12 / 2023,2,1,6", [0, 12, 30]),
        ("site,year,month,day,doy / a,2023,1,30,30 / a,2023,2,1,32 / a,2023,2,3,34", [0, 2, 4]),
        ("year,month,day,hours / 2023,1,1,0 / 2023,1,2,24 / 2023,1,3,48", [0, 1, 2]),
        ("year,month,day,min / 2023,1,1,3 / 2023,1,2,9 / 2023,1,3,2", [0, 1, 2]),
        ("day,year,month / 1,2023,1 / 8,2023,1 / 15,2023,2", [1, 8, 15]),
        ("date,time / 2024-01-01,0:00:00 / 2024-01-02,24:00:00 / 2024-01-03,48:00:00", [0, 1, 2]),
        (
            "start,date,time / 2024-01-01,2024-01-01,8:00 / 2024-01-01,2024-01-02,20:00 / 2024-01-01,2024-01-04,8:00",
            [0, 1.5, 3],
        ),
        ("year,week / 2021,3 / 2021,4 / 2021,6", [3, 4, 6]),
    ],
)
def test_only_parts_of_the_time_are_joined(file, text, times):
    task = read(file(table(text)))
    assert (task.dataset.times.tolist(), list(task.reading_doubts)) == (times, [])


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("day,time / 1,08:00 / 2,08:30 / 3,07:30", [0, 24.5, 47.5]),
        ("day,time / 1,08:00 / 2,08:30 / 3,09:00", [0, 24.5, 49]),
        ("day,hour / -1,8 / -1,20 / 0,8 / 0,20", [-16, -4, 8, 20]),
        ("day,hour / 400,8 / 400,20 / 401,8", [0, 12, 24]),
        ("DATE,TIME / 1,08:00 / 1,20:00 / 2,08:00", [0, 12, 24]),
        ("min,sec / 0,0 / 0,36 / 1,12 / 1,48 / 3,0", [0, 0.01, 0.02, 0.03, 0.05]),
        ("date,hour / 2024-01-01,0800 / 2024-01-01,2000 / 2024-01-02,0800", None),
        ("month,day / 1,10 / 1,20 / 2,5 / 2,25", None),
        ("year,quarter / 2020,3 / 2020,4 / 2021,1 / 2021,2", None),
        ("year,month,week / 2020,1,1 / 2020,1,2 / 2020,2,5 / 2020,2,6", None),
    ],
)
def test_half_a_time_warns_with_advice_that_works(file, text, hours):
    doubt = read(path := file(table(text))).reading_doubts[0]
    if hours is None:
        assert "join them in one column" in doubt
    else:
        dataset = read(path, time=re.search(r"join them with --time (\S+),", doubt)[1], time_unit="hours").dataset
        assert dataset.times == pytest.approx(hours)
    assert not read(path, time=shlex.split(doubt.rpartition("--time")[2])[0]).reading_doubts


def test_an_hour_of_four_digits_is_not_added_as_hours(file):
    with pytest.raises(odeml.DataError, match="line 2, column 'hour': 0800 is out of range"):
        read(file(table("date,hour / 2024-01-01,0800 / 2024-01-02,2000")), time="date,hour")


def test_a_prediction_reads_the_time_as_the_fit_did():
    hours = np.arange(8, 104, 12)
    data = {"day": 1 + hours // 24, "hour": hours % 24, "y": y(hours / 10)}
    result = odeml.fit(odeml.parse(DECAY), {name: cells[:5] for name, cells in data.items()}, time="day,hour")
    for rows in slice(5, None), slice(5):
        assert result.predict(data={name: cells[rows] for name, cells in data.items()}).attrs["prediction_error"] < 1e-8


CELLS = ",0,1,2,13,31,-1,1.5,2023,2024,1e99,inf,8:00,25:00,2024-01-31,2024-02-01T08:00,Jan,Mon"
TITLES = ["year", "month", "week", "day", "date", "hour", "min", "sec", "time"]


@given(st.lists(st.sampled_from(TITLES), min_size=2, max_size=5, unique=True), st.booleans(), st.data())
def test_any_columns_of_time_are_read_or_refused(titles, is_asked, data):
    columns = {
        title: data.draw(st.lists(st.sampled_from(CELLS.split(",")), min_size=1, max_size=3)) for title in titles
    }
    table = {title: np.array((cells * 3)[:3], object) for title, cells in columns.items()} | {"y": [3, 2, 1]}
    try:
        dataset = read(table, time=",".join(titles) if is_asked else None).dataset
    except odeml.OdemlError:
        return
    assert dataset.n_values == 3
    assert (np.diff(dataset.times) >= 0).all()


@pytest.mark.parametrize(
    "text", ["date,clock / 2024-01-01,8:00 / 2024-01-01,9:0O", "year,month,day,hour / 2024,1,1,8 / 2024,1,2,1O"]
)
def test_a_slip_in_a_part_of_the_time_is_named(file, text):
    with pytest.raises(odeml.DataError, match="line 3"):
        read(file(table(text)))
