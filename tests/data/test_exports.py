"""Tables as instruments and other programs write them. Each holds y = 10 exp(-0.2 t), in its own unit of time."""

import datetime as dt
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import odeml
from odeml.report.overview import how_read
from tests.data.decay import DECAY, TIMES, across, assert_decay, day, lines, read, y
from tests.data.writers import saved, workbook

PLATE = lines("Time,T° 600,y", lambda _, t: f"{t}:00:00,37,{y(t)}")
TURNED = across("Cycle Nr.", range(1, 9)) + across("Time [s]", TIMES) + across("Temp. [°C]", [37] * 8)
WHOLE = {
    "row names": lines("rownames,Tree,age,y", lambda k, t: f"{k},1,{t},{y(t)}"),
    "a tree first": lines("Tree,age,y", lambda k, t: f"1,{t},{y(t)}"),
    "cycles": lines("Cycle,Time_h,y", lambda k, t: f"{k},{t},{y(t)}"),
    "a unit": lines("n,clock (min),y", lambda k, t: f"{k},{t},{y(t)}"),
    "visits": lines("visit,when,y", lambda k, t: f"{k},{day(t)},{y(t)}"),
    "compact dates": lines("date,y", lambda _, t: f"{day(t):%Y%m%d},{y(t)}"),
    "a line break": lines("time,y,note", lambda k, t: f'{t},{y(t)},"first\nsample, {k}"'),
    "inches": lines("time,y,note", lambda k, t: f'{t},{y(t)},{k}" pipe'),
    "stray quotes": lines("time,y,note", lambda k, t: f"{t},{y(t)}," + {2: '"open', 5: 'shut"'}.get(k, "")),
    "a plate": "Software,3.08,\n\n600,,\n" + PLATE + "0:00:00,,\n\nResults,,\nMax V,0.2,\n",
    "turned": "Device: reader,,\n" + TURNED + across("y", y(TIMES)) + "\nEnd Time:,10:32\n",
    "dates in the header": across("Province,Country,Lat", map(day, TIMES))
    + across(",Albania,41", TIMES)
    + across(",y,43", y(TIMES)),
    "an oscilloscope": lines("X,y,CH2,Start,Increment,\nSequence,V,V,0,5,", lambda k, t: f"{k - 1},{y(t)},0,"),
    "past 24 hours": workbook([["t", "y"], *([dt.timedelta(hours=int(t)), y(t)] for t in TIMES)]),
    "matlab": saved(savemat, {"t": TIMES, "y": y(TIMES), "gain": 2.0, "other": [1, 2], "who": "KM"}),
    "a struct": saved(savemat, {"run": {"t": TIMES, "y": y(TIMES)}}),
    "a query's footer": lines("time,y", lambda _, t: f"{t},{y(t)}") + "(8 rows)\n",
    "minutes, then hours": lines("time,y", lambda _, t: f"{t}:00,{y(t)}", TIMES[:-1]) + f"1:05:00,{y(65)}",
    "an index in Parquet": saved(pd.DataFrame({"y": y(TIMES)}, pd.RangeIndex(0, 40, 5, name="time")).to_parquet),
    "times of their own": lines("time,y,time.1,y.1", lambda _, t: f"{t},{y(t)},{t + 1},{y(t + 1)}"),
    "year, month and day": lines("year,month,day,y", lambda _, t: f"{day(t):%Y,%m,%d},{y(t)}"),
    "a month's name": lines("Day,Month,Year,y", lambda _, t: f"{day(t):%d,%B,%Y},{y(t)}"),
    "a calendar and a clock": lines(
        "yr,mo,day,time,y",
        lambda _, t: f"{dt.datetime(2019, 12, 31, 8) + dt.timedelta(hours=int(t)):%Y,%m,%d,%H:%M},{y(t)}",
    ),
    "samples numbered with #": lines("sample,time,y", lambda k, t: f"{'blank' if k == 3 else f'#{k}'},{t},{y(t)}"),
    "only samples with #": lines("sample;time;y", lambda k, t: f"#{k};{t};{y(t)}"),
    "samples such as #1a": "2024-05-01,AB\n" + lines("sample,time,y\n#2 were lost", lambda k, t: f"#{k}a,{t},{y(t)}"),
    "merged cells in .ods": saved(
        lambda file: pd.DataFrame(
            {"y": np.column_stack([[np.nan] * 8, y(TIMES)]).ravel()},
            pd.MultiIndex.from_product([TIMES, ["a", "b"]], names=["t", "replicate"]),
        ).to_excel(file, engine="odf")
    ),
    "a row commented out": lines("time,y", lambda _, t: f"{t},{y(t)}\n#{t + 1},99"),
    "a named row commented out": lines("id,time,y", lambda _, t: f"1A,{t},{y(t)}\n#1A,{t + 1},99"),
    "numbered comments": "# 1. step\n" * 9 + lines("time;y", lambda _, t: f"{t};{y(t)}"),
    "rows marked C": lines("c,ID,TIME,y", lambda _, t: f"{'X' if t == 5 else '.'},1,{t},{y(t)}\nC,1,{t + 1},99"),
    "an index without a name": saved(pd.DataFrame({"y": y(TIMES)}, TIMES.astype(float)).to_parquet),
    "an untitled sd": lines("time,y,", lambda _, t: f"{t},{y(t)},{y(t) / 10}"),
}


@pytest.mark.parametrize("kind", WHOLE)
def test_exports_are_read_with_no_option(file, kind):
    task = read(file(WHOLE[kind]))
    assert_decay(task.dataset)
    assert not task.reading_doubts


@pytest.mark.parametrize(
    "header", ["y,,", "y_1,y_2,y_3", "y,y,y", "y,y.1,y.2", "y rep 1 (mM),y rep 2 (mM),Y rep 3 (mM)"]
)
def test_replicates_side_by_side_all_count(file, header):
    dataset = read(file(lines(f"time,{header}", lambda _, t: f"{t}" + f",{y(t)}" * 3))).dataset
    assert_decay(dataset, 24)
    assert "are replicates of y" in how_read(dataset)


def test_a_dose_beside_replicates_is_given_once(file):
    text = "time,AMT,y_1,y_2\n0,10,,\n" + lines("", lambda _, t: f"{t},,{y(t)},{y(t)}", TIMES[1:])
    dataset = read(file(text), DECAY + "x(0) = 0\ndose x += AMT").dataset
    assert dataset.experiments[0].doses.columns["AMT"].tolist() == [10]
    assert_decay(dataset, 14, 5)


def test_merged_times_are_repeated_and_a_blank_formula_is_a_gap(file):
    rows = [["t", "y"], *(row for t in TIMES for row in ([int(t), y(t)], [None, y(t)])), [50, '=IF(1,"",2)']]
    book = zipfile.ZipFile(io.BytesIO(workbook(rows, merged=[f"A{k}:A{k + 1}" for k in range(2, 18, 2)])))
    with zipfile.ZipFile(computed := io.BytesIO(), "w") as copy:
        for name in book.namelist():
            copy.writestr(name, book.read(name).replace(b'<c r="B18">', b'<c r="B18" t="str">'))
    assert_decay(read(file(computed.getvalue())).dataset, 16)


@pytest.mark.parametrize(
    ("title", "cell"),
    [
        ("Time (mm:ss)", lambda t: f"{t}:30"),
        ("Time", lambda t: f"{t // 24}.{t % 24:02}:30:00".removeprefix("0.")),
        ("Time", lambda t: f"{t // 24} days {t % 24:02}:30:00"),
        ("Time", lambda t: f"{t} h 30 min"),
        ("Time", lambda t: f"{t}:30:00"),
    ],
)
def test_elapsed_times_keep_their_zero(file, title, cell):
    task = read(file(lines(f"{title},y", lambda _, t: f"{cell(t)},{y(t + 0.5)}")), DECAY + "x(0) = 10")
    assert_decay(task.dataset, first=0.5)
    assert not task.reading_doubts


def test_an_unclear_origin_warns_only_where_it_matters(file):
    path = file(lines("Time,y", lambda _, t: f"{t}:00:00,{y(t)}", range(1, 9)))
    assert not read(path).reading_doubts
    assert "--origin 0" in odeml.fit(odeml.parse(DECAY + "x(0) = 10"), path).warnings[0].message
    assert not read(path, DECAY + "x(0) = 10", origin="first").reading_doubts
    assert_decay(read(path, origin=0).dataset, first=1)
    assert read(path, origin="0:30").dataset.times[0] == 0.5
    with pytest.raises(odeml.OptionError, match="like the times"):
        read(path, origin="2020-01-01")


def test_dates_may_count_from_a_date(file):
    assert read(file(WHOLE["visits"]), origin="2020-03-20").dataset.times[0] == 4


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (lines("index,s,y", lambda k, t: f"{k},{t},{y(t)}"), "only counts.*'s'.*--time", {"time": "s"}),
        (lines("id,age,day,y", lambda k, t: f"{k},{t + 9},{t},{y(t)}"), "'age', 'day'.*--time", {"time": "day"}),
        (PLATE.replace(",37,", ",37,1") + "\nGFP,,\n" + PLATE, "2 tables.*line 12.*--table", {"table": 2}),
        (TURNED + across("y", y(TIMES)) + "\n" + TURNED + across("y", TIMES), "2 tables", {"table": 1}),
        (PLATE.replace(",y", ",A1"), "no column.*--series", {"series": "A1"}),
        (TURNED + across("A1", y(TIMES)), "no column.*--series", {"series": "A*"}),
    ],
    ids=range(6),
)
def test_what_could_be_read_in_two_ways_is_asked(file, content, message, options):
    with pytest.raises(odeml.DataError, match=message):
        read(file(content))
    assert_decay(read(file(content), **options).dataset)


def test_a_first_column_that_nothing_speaks_against_stays_the_time():
    for title in "generation", "day":
        data = {title: np.arange(8), "mass": TIMES, "y": y(np.arange(8))}
        assert_decay(read(data).dataset)


def test_wells_are_experiments(file):
    path = file(lines("Time (h),A1,A2,A3,B1", lambda _, t: f"{t},{y(t)},{y(2 * t)},,1"))
    result = odeml.fit(odeml.parse(DECAY.replace("5]", "5] per experiment")), path, series="A*")
    assert result.parameters["value"].to_dict() == pytest.approx({"k[A1]": 0.2, "k[A2]": 0.4}, rel=1e-4)
    assert "--series 'A*'" in result.repeat["command"]


@given(st.permutations(range(16)))
def test_subjects_in_one_table_are_noticed_in_any_order(order):
    data = pd.DataFrame({"subject": np.repeat(["A", "B"], 8), "t": [*TIMES, *TIMES + 1], "y": 1.0}).iloc[order]
    data = data.reset_index(drop=True)
    if not data["t"].is_monotonic_increasing:
        assert "--group subject" in read(data).reading_doubts[-1]
    assert not read(data, group="subject").reading_doubts


def test_a_stray_time_is_named(file):
    text = lines("t,y", lambda _, t: f"{t},{y(t)}")
    with pytest.raises(odeml.DataError, match="line 5.*far from all others"):
        read(file(text.replace("\n15,", "\n1e9,")))
    assert "line 5" in read(file(text.replace("\n15,", "\n150,"))).reading_doubts[0]


def test_a_small_workbook_with_a_far_cell_is_refused(file):
    book = zipfile.ZipFile(io.BytesIO(workbook([["t", "y"], [0, 1]])))
    with zipfile.ZipFile(far := io.BytesIO(), "w") as copy:
        for name in book.namelist():
            copy.writestr(name, book.read(name).replace(b'r="B2"', b'r="XFD1048576"'))
    with pytest.raises(odeml.DataError, match="2 GB|20,000,000 cells"):
        read(file(far.getvalue()))


def test_a_small_parquet_file_with_too_many_cells_is_refused(file):
    with pytest.raises(odeml.DataError, match="20,000,000 cells"):
        read(file(saved(pd.DataFrame(np.zeros((10_000_001, 2), bool), columns=["t", "y"]).to_parquet)))


def test_no_well_and_no_group_is_dropped(file):
    wells = TURNED + across("A1", y(TIMES)) + across("A2", [""] * 8) + across("A3", y(TIMES))
    assert_decay(read(file(wells), series="a*").dataset, 16)
    stopped = lines("Time,T° 600,A1,A2", lambda _, t: f"{t}:30:00,37" + f",{y(t + 0.5)}" * 2) + "0:00:00,,,\n"
    assert_decay(read(file(stopped), series="*").dataset, 16, 0.5)
    groups = lines("conc,time,y", lambda _, t: f"10,{t},{y(t)}") + lines("", lambda _, t: f"control,{t},{y(t)}")
    assert_decay(read(file(groups), group="conc").dataset, 16)


def test_a_subject_may_be_named_in_its_first_row_only(file):
    path = file(lines("id,time,y", lambda k, t: f"{k if t == 0 else ''},{t},{y(t)}", [*TIMES, *TIMES[:2]]))
    assert "--group id" in read(path).reading_doubts[0]
    assert [e.name for e in read(path, group="id").experiments] == ["1", "9"]


def test_what_is_no_replicate_is_not_pooled(file):
    with pytest.raises(odeml.DataError, match="--series"):
        read(file(lines("time,y_30,y_37", lambda _, t: f"{t},1,2")))
    assert read(file(lines("time,y,,", lambda _, t: f"{t},9.5,10.5,10"))).dataset.n_values == 16


@pytest.mark.parametrize(
    ("content", "options", "doubt"),
    [
        (lines("day,time,y", lambda k, t: f"{(k + 1) // 2},{14 - 6 * (k % 2)}:0{k},1"), {}, "--time day,time"),
        (lines("year,week,y", lambda k, t: f"{2020 + k // 5},{(47 + k) % 52 + 1},1"), {}, "--time year,week"),
        (lines("Temp,Minutes,y", lambda k, t: f"25.{k},{t},1"), {}, "'Minutes' looks like one"),
        (lines("month,y", lambda k, t: f"{2023 + (k + 8) // 12}{(k + 8) % 12 + 1:02},1"), {}, "a month or a week"),
        (lines("time,y", lambda k, t: f"{7 + k // 2}{30 * (k % 2):02},1"), {}, "hours and minutes"),
        (lines("time,y", lambda k, t: f"{7 + k:02}{t:02},1"), {}, "hours and minutes"),
        (lines("time,y", lambda k, t: f"{7 + k // 4}.{15 * (k % 4):02},1"), {}, "hours and minutes"),
        (lines("Time [s],y", lambda k, t: f"{t},1"), {"time_unit": "hours"}, "stay in s"),
    ],
    ids=range(8),
)
def test_a_doubtful_time_is_warned_of(file, content, options, doubt):
    assert doubt in read(file(content), **options).reading_doubts[0]


def test_wells_are_chosen_by_row_and_column_or_by_content(file):
    rows = [across(f"{well[0]},{well[1]},Sample {well[1]}{well[0]}", y(TIMES)) for well in ("A1", "A2", "B1")]
    path = file(across("Well Row,Well Col,Content", ["Raw Data"] * 8) + across(",,Time [h]", TIMES) + "".join(rows))
    assert [e.name for e in read(path, series="A*").experiments] == ["A1", "A2"]
    assert_decay(read(path, series="Sample 1*").dataset, 16)
    path = file(across("Col,Row", TIMES) + "".join(across(well, y(TIMES)) for well in ("1,A", "2,", "1,B")))
    assert [e.name for e in read(path, series="[A-H]*").experiments] == ["A1", "A2", "B1"]


def test_rows_that_are_comments_are_listed(file):
    assert "are comments: 3, 5, 7" in how_read(read(file(WHOLE["a row commented out"])).dataset)


def test_a_simulation_takes_one_table_of_inputs():
    with pytest.raises(odeml.DataError, match="2 input tables"):
        odeml.simulate(
            odeml.parse(DECAY.replace("* x", "* x + u") + "input u"), input=[{"t": [0], "u": [1]}] * 2, until=1, dt=1
        )
