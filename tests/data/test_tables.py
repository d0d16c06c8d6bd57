"""Tables as people save them. Each form reads as the clean one does, or is refused with its cause."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import odeml
from odeml.api.fitting import read_task
from tests.data.writers import old_workbook, open_document, saved, workbook

MODEL = odeml.parse('param k\nstate x[1..2]\nx[i]\' = -k * x[i] for i in 1..2\nobserve x[1]\nobserve "Größe" = x[2]')
CLEAN = "t,x[1],Größe\n0,1.5,-2\n0.5,1250.25,\n1,0.003,4e-05\n"
VALUES = [[0, 0.5, 1], [1.5, 1250.25, 0.003], [-2, np.nan, 4e-5]]
LONG = "time,name,value\n0,x[1],1.5\n0.5,x[1],1250.25\n1,x[1],0.003\n1,Größe,4e-05\n0,Größe,-2\n"


@pytest.fixture
def read(tmp_path):
    def dataset_of(content, model=MODEL, name="data.csv", **options):
        if isinstance(content, str | bytes):
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
            content = tmp_path / name
        return read_task(model, content, options).dataset

    return dataset_of


def assert_clean(dataset, times=VALUES[0]):
    found = [dataset.times, dataset.column("x[1]"), dataset.column("Größe")]
    np.testing.assert_allclose(found, [times, *VALUES[1:]], rtol=1e-12)


def european(text):
    return text.replace(",", ";").replace(".", ",")


ROWS = [["t", "x[1]", "Größe"], [0, 1.5, -2], [0.5, 1250.25, None], [1, 0.003, 4e-5]]
FILLED = CLEAN.replace(",\n", ",NA\n")
FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "mac_roman")},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": FILLED.replace(",", "   "),
    "spaces, decimal commas": FILLED.replace(",", " ").replace(".", ","),
    "spaces after commas": CLEAN.replace(",", ", "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": european(CLEAN),
    "thousands": european(CLEAN).replace("1250", "1.250"),
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in european(CLEAN).splitlines()),
    "sep line": "sep=;\n" + european(CLEAN),
    "title": "Run 7, second try\n\n" + CLEAN,
    "padded title": "Time course of x[1],,\n,,\n" + CLEAN,
    "metadata": "Operator,KM\nTemperature,25\nGain,3,4\n" + CLEAN,
    "comments": "# t is in seconds, 3 rows\n" + CLEAN + "# end\n",
    "header as a comment": "# " + FILLED.replace(",", " "),
    "units": CLEAN.replace("t,x[1],Größe", "t (s),x[1] (mV),Größe [µm]"),
    "units with spaces": FILLED.replace(",", " ").replace("t x[1] Größe", "t (s) x[1] (mV) Größe (m / s)"),
    "a row of units": CLEAN.replace("Größe\n", "Größe\ns,mV,m\n"),
    "case and spaces": CLEAN.replace("t,x[1],Größe", " Time , X[1],GRÖSSE "),
    "x1": CLEAN.replace("x[1]", "x1"),
    "x_1": CLEAN.replace("x[1]", "x_1"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    **{word: CLEAN.replace(",\n", f",{word}\n") for word in ("NA", "NaN", "#N/A", " ")},
    "unsorted": "\n".join(CLEAN.splitlines()[k] for k in (0, 3, 1, 2)),
    "time last": "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.splitlines()),
    "a pasted minus": CLEAN.replace("-2", "−2"),
    "row numbers": "\n".join(f"{k or ''},{line}" for k, line in enumerate(CLEAN.replace("t,", "day,").splitlines())),
    "a temperature T": "\n".join(
        f"{line},{20 - k if k else 'T'}" for k, line in enumerate(CLEAN.replace("t,", "day,").splitlines())
    ),
    "long": LONG,
    "long, european": european(LONG).encode("cp1252"),
    "long, other titles": LONG.replace("time,name,value", "Day,Channel,Level").replace("x[1]", "X1"),
    "long, mixed spellings": LONG.replace("0.5,x[1]", "0.50,X_1.").replace("1,Größe", "1.0,größe"),
    "xlsx": workbook([["Notes"], ["none"]], [["A title"], [], *ROWS]),
    "xlsx, long": workbook([line.split(",") for line in LONG.splitlines()]),
    "xls": old_workbook([["A title"], *ROWS]),
    "ods": open_document(pd.DataFrame(ROWS[1:], columns=ROWS[0])),
    "parquet": saved(pd.DataFrame(ROWS[1:], columns=ROWS[0]).set_index("t").to_parquet),
    "a footer": CLEAN + "\nEnd Time:,10:32,\nOperator,KM\n",
    "turned": "t,0,0.5,1\nx[1],1.5,1250.25,0.003\nGröße,-2,,4e-05\n",
    "npz": saved(np.savez, **dict(zip(ROWS[0], VALUES))),
    "npy": saved(np.save, np.rec.fromarrays(VALUES, names=ROWS[0])),
    "DataFrame": pd.DataFrame(ROWS[1:], columns=ROWS[0]).set_index("t"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_read_as_the_clean_table(read, form):
    assert_clean(read(FORMS[form]))


def dated(*moments):
    lines = CLEAN.splitlines()
    return "\n".join([lines[0], *(f"{moment},{line.partition(',')[2]}" for moment, line in zip(moments, lines[1:]))])


DAYS, MINUTES = ("days", [0, 2, 4]), ("minutes", [0, 30, 90])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (dated("2024-02-28", "2024-03-01", "2024-03-03"), DAYS),
        (dated("28.02.2024", "01.03.2024", "03.03.2024"), DAYS),
        (dated("28/02/2024", "01/03/2024", "03/03/2024"), DAYS),
        (dated("2/28/24", "3/1/24", "3/3/24"), DAYS),
        (dated("28-Feb-2024", "01-Mar-2024", '"March 3, 2024"'), DAYS),
        (
            "\n".join(
                ",".join(line.split(",")[::-1])
                for line in dated("1.5.24", "3.5.24", "5.5.24").replace("t,", "when,").split()
            ),
            DAYS,
        ),
        (dated("11:30", "12:00", "13:00:00"), MINUTES),
        (dated("11:30 AM", "12:00 PM", "1:00 PM"), MINUTES),
        (dated("2024-03-31T01:30+01:00", "2024-03-31T03:00+02:00", "2024-03-31T02:00Z"), MINUTES),
        (
            dated("2024-01-01 23:30", "2024-01-02 00:00", "2024-01-02 01:00").replace(",\n", ",NA\n").replace(",", " "),
            MINUTES,
        ),
        (dated("2024-01-01,23:30", "2024-01-02,00:00", "2024-01-02,01:00").replace("t,", "date,time,"), MINUTES),
        (workbook([ROWS[0], *([dt.datetime(2024, 1, d), *row[1:]] for d, row in zip((1, 3, 5), ROWS[1:]))]), DAYS),
        (pd.DataFrame(ROWS[1:], pd.date_range("2024-01-01", periods=3, freq="2D"), ROWS[0]).drop(columns="t"), DAYS),
    ],
    ids=lambda value: value[13:30] if isinstance(value, str) else "",
)
def test_dates_and_clock_times(read, content, expected):
    dataset = read(content)
    assert dataset.time_unit == expected[0]
    assert_clean(dataset, expected[1])


@pytest.mark.parametrize(
    ("content", "message", "option", "times"),
    [
        (dated("01/02/2024", "01/03/2024", "01/04/2024"), "--date-order", {"date_order": "mdy"}, [0, 1, 2]),
        (
            CLEAN.replace(",\n", ",<LOD\n"),
            "line 3, column 'Größe': '<LOD' is a limit.*--missing",
            {"missing": "<LOD"},
            None,
        ),
        (CLEAN.partition("\n")[2], "no header.*--columns", {"columns": "t,x[1],Größe"}, None),
        (saved(np.save, np.array(VALUES).T), "no header.*--columns", {"columns": "t,x[1],Größe"}, None),
        (workbook(ROWS[:3], ROWS), "--sheet", {"sheet": "run 1"}, None),
        (LONG.replace("\n", ",7\n").replace("value,7", "a,b"), "--long", {"long": "name,a"}, None),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_what_is_ambiguous_names_the_option_that_settles_it(read, content, message, option, times):
    with pytest.raises(odeml.DataError, match=message):
        read(content)
    assert_clean(read(content, **option), times or VALUES[0])


def test_a_comma_before_three_digits(read):
    text = "t;x[1];Größe\n0;1,234;1\n1;2,500;2\n"
    with pytest.raises(odeml.DataError, match="may be 1234 or 1.234.*--decimal"):
        read(text)
    assert read(text, decimal="point").column("x[1]").tolist() == [1234, 2500]
    assert (
        read(text, decimal="comma").column("x[1]").tolist()
        == read(text + "1,5;;3").column("x[1]")[:2].tolist()
        == [1.234, 2.5]
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("Größe", "size"), r"no column for the observable 'Größe'; the columns are t, x\[1\], size"),
        (CLEAN.replace("1250.25", "12S0"), "line 3, column 'x.1.': '12S0' is not a number"),
        (CLEAN.replace("0,1.5,-2", "O,l.5,-2"), "line 2"),
        (CLEAN.replace(".", ","), "line 2: found 4 cells, but the header has 3"),
        (CLEAN + CLEAN, "line 5"),
        (CLEAN.replace("0.5,", ","), "line 3, column 't': the time is missing"),
        (CLEAN.replace("1.5", "inf"), "infinite"),
        (european(CLEAN).replace("1,5", "1.5"), "decimal comma, but other cells have a decimal point"),
        ("t,x1,x_1,Größe\n0,1,2,3\n1,1,2,3", "could be any of the columns 'x1', 'x_1'"),
        (dated("23:30", "23:50", "00:10"), "midnight"),
        (workbook([*ROWS, [2, "=B2*2", 1]]), "'=B2.2' is not a number"),
        (workbook([*ROWS, [2, "#DIV/0!", 1]]), "'#DIV/0!' is not a number"),
        (CLEAN + "\nI.5,2,3\n", "line 6"),
        (saved(savemat, {"t": [0, 1]}).replace(b"5.0", b"7.3", 1), "-v7"),
        (b"PAR1 and so on PAR1", "damaged"),
        (saved(np.savez, t=np.array([{}, {}])), "Python objects"),
        (b"\xd0\xcf\x11\xe0 and so on", "it is damaged"),
        ("", "no rows"),
        ("t,x[1],Größe\n", "no rows"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_cannot_be_read_says_why(read, content, message):
    with pytest.raises(odeml.DataError, match=message):
        read(content)


def test_rows_that_a_long_table_does_not_use_are_named(read):
    assert read(LONG + "1,Grösse?,5\n").notes == ("rows named 'Grösse?' are not used",)


def test_tables_in_different_units_are_refused(tmp_path):
    for name, unit in ("a", "s"), ("b", "min"):
        (tmp_path / name).write_text(CLEAN.replace("t,", f"t ({unit}),"), encoding="utf-8")
    with pytest.raises(odeml.DataError, match="the time has different units"):
        read_task(MODEL, [tmp_path / "a", tmp_path / "b"], {})


def test_names_that_differ_only_in_case_stay_apart(read):
    model = odeml.parse("state v, V\nv' = 1\nV' = 1\nobserve v\nobserve V")
    assert read("t,V,v\n0,1,2\n1,1,2", model).column("v").tolist() == [2, 2]
    with pytest.raises(odeml.DataError, match="no column for the observable 'v'"):
        read("t,V\n0,1\n1,1", model)


def test_the_unit_of_dates_is_stated_and_kept_for_predictions(tmp_path):
    model = odeml.parse("param k\nstate x\nx' = -k * x\nobserve x")
    days = [f"2024-05-0{k}" for k in range(1, 8)]
    odeml.fit(model, {"date": days[:5], "x": 0.5 ** np.arange(5)}, time_unit="weeks", output=tmp_path / "fit")
    result = odeml.load_result(tmp_path / "fit")
    assert "time is in weeks since 2024-05-01" in repr(result)
    assert result.parameters["value"]["k"] == pytest.approx(7 * np.log(2), rel=1e-4)
    assert result.predict(data={"date": days[5:], "x": [0.5**5, 0.5**6]}).attrs["prediction_error"] < 1e-9


TYPED = (
    "param Größe = 2  # in µm – or so\nstate x[1..2]\nx[i]' = -Größe * x[i] for i in 1..2\nx[i](0) = i for i in 1..2\n"
)


@pytest.mark.parametrize(
    "content",
    [
        *(TYPED.replace("\n", "\r\n").encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        *(
            TYPED.replace(*pair).encode()
            for pair in [("\n", "\r"), (" ", "\t"), (" ", "\u00a0"), ("-G", "−G"), ("-G", "–G")]
        ),
        *(TYPED.replace("'", prime).encode() for prime in "′’´"),
        *(TYPED.replace("*", times).encode() for times in "×·⋅"),
        *(
            TYPED.replace("x[i]'", left).encode()
            for left in ("dx[i]/dt", "d x[i] / dt", "d(x[i])/dt", "d/dt x[i]", "d/dt(x[i])")
        ),
    ],
    ids=range(20),
)
def test_model_files_as_people_type_them(tmp_path, content):
    (tmp_path / "typed.odeml").write_bytes(content)
    end = odeml.simulate(tmp_path / "typed.odeml", until=1, dt=1).iloc[-1]
    assert end.tolist() == pytest.approx([1, np.exp(-2), 2 * np.exp(-2)])
