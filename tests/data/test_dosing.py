"""Tables in NONMEM's format, judged by the likelihood of values that are known in closed form."""

import io

import numpy as np
import pandas as pd
import pytest

import odeml

MODEL = "param k = 0 in [0, 2]\nstate x\nx' = -k * x\nx(0) = 0\ndose x += AMT over AMT / RATE\nobserve DV = x\n"
BOLUS = MODEL.replace(" over AMT / RATE", "")


def score(text, table, **options):
    return odeml.score(odeml.parse(text), pd.read_csv(io.StringIO(table), sep=" "), **options)


def test_subjects_repeats_infusions_and_rows_that_are_no_measurement():
    table = """ID TIME AMT RATE II ADDL EVID MDV DV
1 0 10 0 12 2 1 1 0
1 13 . . . . 0 0 20
1 20 . . . . 0 1 999
1 21 0 0 0 0 2 0 999
1 40 . . . . 0 0 30
2 0 8 2 . . 1 1 .
2 1 0 0 0 0 0 0 2
2 5 0 0 0 0 0 0 8"""
    found = score(MODEL, table)
    assert (found.n_data, found.rss) == (4, pytest.approx(0, abs=1e-12))


@pytest.mark.parametrize("method", ["penalty", "constrained", "shooting", "ekf"])
def test_rows_at_one_time_act_in_the_tables_order(method):
    times, peak = [0, 0, 0, 1, 2, 2, 2, 3], 10 * np.exp(-1) + 5
    values = [0, np.nan, 10, 10 * np.exp(-0.5), peak - 5, np.nan, peak, peak * np.exp(-0.5)]
    data = {"TIME": times, "AMT": [0, 10, 0, 0, 0, 5, 0, 0], "DV": values}
    result = odeml.fit(odeml.parse(BOLUS.replace("= 0 in", "in")), data, method=method)
    assert result.fitted["DV"].tolist() == pytest.approx([v for v in values if v == v], abs=1e-3)


def test_a_dose_may_choose_its_rows_by_compartment():
    text = BOLUS.replace("+= AMT", "+= if(CMT == 1, AMT, 0)") + "dose x += if(CMT == 2, AMT / 2, 0)"
    assert score(text, "TIME AMT CMT DV\n0 4 1 .\n1 4 2 .\n2 . 1 6").rss == pytest.approx(0, abs=1e-12)


def test_a_model_without_a_dose_leaves_the_row_out_and_warns():
    times = np.arange(9.0)
    data = {"TIME": times, "AMT": 100.0 * (times == 0), "DV": 10 * np.exp(-0.2 * times) * (times > 0)}
    result = odeml.fit(odeml.parse("param k\nstate x\nx' = -k * x\nobserve DV = x"), data)
    assert (result.n_data, result.parameters["value"]["k"]) == (8, pytest.approx(0.2, rel=1e-4))
    assert "1 dose row, but the model has no 'dose'" in result.warnings[-1].message


def test_simulated_doses_come_back_as_rows():
    doses = {"TIME": [0, 5], "AMT": [10, 6], "RATE": [0, 3], "II": [1, 0], "ADDL": [1, 0]}
    data = odeml.simulate(odeml.parse(MODEL), input=doses, times=[0, 1, 6, 9])
    assert data["DV"].dropna().tolist() == pytest.approx([10, 20, 23, 26])
    assert odeml.score(odeml.parse(MODEL), data).rss == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("columns", "cells", "message"),
    [
        ("SS", "1", "row 2, column 'SS': SS = 1 asks for a steady state of dosing"),
        ("EVID", "4", "EVID = 4 resets the system"),
        ("RATE", "5", "RATE = 5 is an infusion, but no dose has 'over AMT / RATE'"),
        ("RATE", "-2", "RATE = -2 leaves the rate to the model"),
        ("ADDL", "3", "ADDL = 3 needs a positive interval"),
        ("CMT", "2", "CMT = 2 is one of 0, 2, but no dose reads it"),
    ],
)
def test_what_would_change_the_meaning_is_refused(columns, cells, message):
    with pytest.raises(odeml.DataError, match=message):
        score(BOLUS, f"TIME AMT DV {columns}\n0 1 . {int(columns == 'EVID')}\n1 1 . {cells}\n2 . 2 0")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("TIME AMT DV\n-6 1 .\n2 . 2", r"dose at t = -6, before the value of x\(0\)"),
        ("SUBJ TIME AMT DV\na 0 1 .\na 2 . 1\nb 0 1 .\nb 2 . 1", "row 3: the time starts again with a dose"),
        ("TIME AMT II ADDL DV\n2024-01-01 1 24 2 .\n2024-01-09 . . . 3", "give it with --time-unit"),
        ("TIME AMT DV\n0 1 1\n2 1 2", "every row has an amount"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(table, message):
    with pytest.raises(odeml.DataError, match=message):
        score(BOLUS, table)


def test_doses_of_a_table_of_their_own_go_to_their_subject_alone():
    table, doses = "ID TIME DV\n1 1 5\n2 1 7", {"ID": [1, 2], "TIME": [0, 0], "AMT": [5, 7]}
    assert score(BOLUS, table, input=doses).rss == pytest.approx(0, abs=1e-12)
    with pytest.raises(odeml.DataError, match="no rows for ID 2"):
        score(BOLUS, table, input={name: values[:1] for name, values in doses.items()})


def test_a_subject_without_samples_is_left_out_and_compartments_may_have_names():
    assert score(BOLUS, "ID TIME AMT CMT DV\n1 0 5 gut .\n2 0 4 gut .\n2 1 . blood 4").n_data == 1


def test_other_tables_may_have_columns_of_these_names():
    text = BOLUS.replace("dose x += AMT\n", "")
    assert score(text, "TIME DV amt mdv SS cmt\n0 0 1 1 yes a\n1 0 0 1 no b").n_data == 2
    assert score(text, "TIME DV AMT\n0 0 5mg\n1 0 0").n_data == 2
