"""Plain lines are read in bulk. That must give what reading each line on its own gives, whatever stands among them."""

import math
import random
import sys
from dataclasses import asdict
from decimal import Context, Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from odeml.data import layout, rows, splitting, text_column
from odeml.data.decimals import plain_decimals
from odeml.data.files import read_file
from odeml.data.reading import read_dataset
from odeml.data.text_column import TextColumn
from odeml.data.timed import Wanted
from odeml.errors import DataError, OptionError
from odeml.options.tables import TableOptions

SAMPLE = 4
ODD_CELLS = [
    *("", " ", "NA", "nan", "-", "#N/A", "-999", "inf", "-inf", "1e999", "oops", "x", "t", "é", "٣", "−1.5"),
    *("<LOQ", "<0.05", "< 0,05", "≥2", "0,5", "0.5", "1,234", "0,234", "1.234", "1,234.5", "1 234", "1_0", "1d3"),
    *("-0", "+.5", "5.", "007", " 2 ", "1.2.3", "--1", "1e", "0.1234567890123456789", "9007199254740993", "8:30"),
    *('"1.5"', '"a b"', '"a,b"', '""', ' "1"', '"open', 'shut"', '"two\nlines"', "(mV)", "#3", "%", "1\x0c2"),
]
ODD_LINES = ["", "  ", "# a remark", "// 1 2 3", "End of the export", "\nMean of all", "0:00:00", "\x1a"]


def usual_table(rng, mark):
    """Give the header and rows of a table that reads without complaint, and the column of its subjects."""
    n_rows = rng.randint(25, 45)
    digits = rng.choice(["{:.3f}", "{!r}", "{:.4e}", "{:.0f}"])
    n_each = rng.choice([n_rows, 10])
    time = rng.choice(["{}", "{}" + mark + "5", "{:04}", "2024-05-13 08:{:02}"])
    columns = {"t": [time.format(k % n_each) for k in range(n_rows)]}
    for name in ("x", "y"):
        columns[name] = [digits.format(rng.uniform(-9, 9)).replace(".", mark) for _ in range(n_rows)]
    if n_each < n_rows:
        subject = rng.choice(["{}", "0{}", "rat-{}", '"rat{}"', "Zoë{}", "#{}"])
        columns["id"] = [subject.format(k // n_each) for k in range(n_rows)]
    header = rng.sample(list(columns), len(columns))
    group = "id" if "id" in columns and rng.random() < 0.8 else None
    return header, [list(cells) for cells in zip(*map(columns.get, header))], group


def spoil(rng, header, body):
    """Put one odd thing anywhere among the rows."""
    k = rng.randrange(len(body))
    kind = rng.choice(["cell"] * 5 + ["line", "footer", "header", "short", "long", "empty", "order", "remark"])
    if kind == "cell":
        body[k][rng.randrange(len(body[k]))] = rng.choice(ODD_CELLS)
    elif kind in ("line", "footer"):
        body.insert(k if kind == "line" else len(body), [rng.choice(ODD_LINES)])
    elif kind == "header":
        body[k:k] = [["Second run"], list(header)][rng.randrange(2) :]
    elif kind in ("short", "long"):
        for cells in body[k : k + rng.choice([1, 5, 99])]:
            cells[:] = (cells[:-1] or [""]) if kind == "short" else [*cells, rng.choice(["", "", "", "7"])]
    elif kind == "empty":
        body.insert(k, [""] * len(header))
    elif kind == "order":
        body.insert(rng.randrange(len(body)), body.pop(k))
    else:
        body[k][0] = "# " + body[k][0]


def random_file(seed):
    """Give the text of a table with up to three odd things, its options, and its group."""
    rng = random.Random(seed)
    separator = rng.choice([",", ",", ", ", ";", "\t", "|", " ", "   "])
    header, body, group = usual_table(rng, rng.choice(".." if "," in separator else "..,"))
    if rng.random() < 0.1:
        body = [[f'"{k}"', *cells] for k, cells in enumerate(body, 1)]
    for _ in range(rng.choice([0, 1, 1, 1, 2, 3])):
        spoil(rng, header, body)
    titles = rng.choice([[], [], ["Logger 7", ""], ["# exported on Monday"]])
    ending = rng.choice(["\n", "\n", "\r\n", "\r"])
    text = ending.join([*titles, *map(separator.join, [header, *body])]) + rng.choice(["", ending])
    options = rng.choice([{}, {}, {}, {"missing": ("-999", "oops")}, {"table": 1}, {"table": 2}, {"decimal": "comma"}])
    return text, TableOptions(**options), group


def bit_for_bit(value):
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.tobytes()
    if isinstance(value, dict):
        return [(key, bit_for_bit(entry)) for key, entry in value.items()]
    return list(map(bit_for_bit, value)) if isinstance(value, list | tuple) else value


def outcome(path, options, group):
    try:
        return bit_for_bit(asdict(read_dataset(path, Wanted(["x", "y"], {}), options, group)))
    except (DataError, OptionError) as error:
        return repr(error)


def require_the_same_both_ways(seed, path):
    text, options, group = random_file(seed)
    path.write_bytes(text.encode())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(splitting, "LINES_LOOKED_AT", SAMPLE)
        patch.setattr(layout, "LINES_LOOKED_AT", SAMPLE)
        patch.setattr(rows, "MOST_CHARACTERS_IN_RUN", 300)
        patch.setattr(text_column, "CHARACTERS_IN_CHUNK", 100)
        patch.setattr(splitting, "FEWEST_BEFORE_BULK", SAMPLE)
        in_bulk = outcome(path, options, group)
        patch.setattr(splitting, "FEWEST_BEFORE_BULK", sys.maxsize)
        assert in_bulk == outcome(path, options, group), text


@settings(max_examples=200)
@given(st.integers(0, 2**32))
def test_bulk_reading_gives_the_same_values_notes_and_errors(tmp_path, seed):
    require_the_same_both_ways(seed, tmp_path / "table")


@pytest.mark.slow
def test_bulk_reading_gives_the_same_on_many_more_files(tmp_path):
    for seed in range(6000):
        require_the_same_both_ways(seed, tmp_path / "table")


@pytest.mark.parametrize(
    "line", ["{0},1.5,a", "rat-{0},,{0}", '"rat {0}",{0},NA', "{0};-1,5e-3;é", "\t{0}\t", '  "a"   {0}  2 ']
)
def test_common_lines_are_read_in_bulk(file, line):
    separator = next(mark for mark in "\t;, " if mark in line)
    text = "\r\n".join(["A title", "", separator.join("txy"), *map(line.format, range(300))])
    cells = read_file(file(text), ["x", "y"], TableOptions())
    assert all(isinstance(column, TextColumn) for column in cells.columns)
    assert list(cells.lines) == list(range(4, 304))


def test_an_error_far_down_names_its_line(file):
    lines = ["t,x", *(f"{k},{k}.5" for k in range(30_000))]
    lines[23_456] = "23455,<LOQ"
    with pytest.raises(DataError, match="line 23457, column 'x': '<LOQ' is a limit without its number"):
        read_dataset(file("\n".join(lines)), Wanted(["x"], {}), TableOptions())


def test_decimals_are_those_of_float_to_the_last_bit():
    rng = random.Random(0)
    cells = ["-0", "-0.0", "9007199254740993", "1e23", " 1.5 "]
    for _ in range(10_000):
        digits = "".join(rng.choices("0123456789", k=rng.randint(1, 19)))
        cut = rng.randint(0, len(digits))
        cells.append(rng.choice(["", "-", "+"]) + digits[:cut] + rng.choice("...e"[: 3 + (0 < cut < len(digits))]))
        cells[-1] += digits[cut:]
    for _ in range(5_000):
        # Halfway between two floats, as nearly as 19 digits can say it, the rounding is hardest.
        value = rng.uniform(1, 4) * 10.0 ** rng.randint(-3, 18)
        middle = (Decimal(value) + Decimal(math.nextafter(value, math.inf))) / 2
        cells += [repr(value), f"{Context(rng.randint(16, 19)).plus(middle):f}"]
    expected = np.array(list(map(float, cells))).tobytes()
    assert plain_decimals("\n".join(cells), "point").tobytes() == expected
    assert plain_decimals("\n".join(cells).replace(".", ","), "comma").tobytes() == expected


def test_what_is_no_plain_decimal_is_left_alone():
    cells = ["", ".", "-", "+-1", "1-", "1.2.3", "1,5", "1_0", "inf", "1 2", "٣", "1\0", "1" * 256 + "x"]
    assert np.isnan(plain_decimals("\n".join(cells), "point")).tolist() == [True] * len(cells)
