import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import bayesrel_jax as br
from bayesrel_jax.files.options import Options
from bayesrel_jax.files.read import load_lifetime_groups, load_lifetimes

TABLE = [["time", "failed"], [1.234, True], [2, False]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return io.BytesIO(stream.getvalue())


def edited(stream, old, new):
    with zipfile.ZipFile(stream) as source:
        parts = {name: source.read(name) for name in source.namelist()}
    assert old in parts["xl/worksheets/sheet1.xml"]
    parts["xl/worksheets/sheet1.xml"] = parts["xl/worksheets/sheet1.xml"].replace(old, new)
    with zipfile.ZipFile(result := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return io.BytesIO(result.getvalue())


def test_the_table_is_found_among_notes_and_titles():
    offset = [["Pump test"], [], *([None, *row] for row in TABLE)]
    read, account = load_lifetimes(workbook(notes=[["Rig", 2]], data=offset), Options())
    assert (read.times.tolist(), read.failed.tolist()) == ([1.234, 2], [True, False])
    assert account.sheet == "data"


def test_two_tables_need_a_choice():
    sheets = {"a": TABLE, "b": [[7], [8]]}
    with pytest.raises(ValueError, match=r"'a', 'b': give --sheet"):
        br.read_lifetimes(workbook(**sheets))
    for sheet in ("B", 2):
        assert br.read_lifetimes(workbook(**sheets), sheet=sheet).times.tolist() == [7, 8]


def test_dates_and_durations():
    dates = [["date"], [datetime.date(2024, 1, 3)], [datetime.datetime(2024, 1, 4, 12)]]
    assert br.read_events(workbook(s=dates), start_date="2024-01-01").times.tolist() == [2, 3.5]
    spans = [["time"], [datetime.time(1, 30)], [datetime.timedelta(hours=50, minutes=15)]]
    read, account = load_lifetimes(workbook(s=spans), Options())
    assert (read.times.tolist(), account.time_unit) == ([1.5, 50.25], "hours")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([["time"], [1], ["=A2+1"]], "sheet 's': row 3, column 'time': its formula has no stored"),
        ([["lower", "upper"], [1, "=A2+1"]], "row 2, column 'upper': its formula"),
        ([["=1+1"], [3], [4]], "row 1"),
        ([["time"], [1], ["#DIV/0!"]], "row 3.*not a finite number"),
        ([["time"], [1.5], [datetime.date(2024, 5, 2)], [3.5]], "row 3.*not a finite number"),
        ([["time"], [datetime.time(1, 30)], [2.5]], "row 3.*among durations"),
        ([["time"], ["6.700"], ["7.820"]], "ambiguous"),
        ([], "no data"),
    ],
)
def test_cells_that_are_refused(rows, message):
    with pytest.raises(ValueError, match=message):
        br.read_lifetimes(workbook(s=rows))


def test_stored_results_are_read_and_stored_dimensions_are_not():
    stream = edited(workbook(s=[["time"], [1], ["=A2+1"]]), b"</f><v />", b"</f><v>2</v>")
    stream = edited(stream, b'ref="A1:A3"', b'ref="A1:A2"')
    assert br.read_events(stream).times.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"<sheetData>", b"<sheetData>" + b" " * 10**7, "too large"),
        (b"<worksheet", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet', "entities"),
        (b"</sheetData>", b"", "damaged"),
        (b'r="B3"', b'r="XFD3"', "1,000 columns"),
    ],
    ids=["bomb", "entities", "damaged", "wide"],
)
def test_workbooks_that_are_refused(old, new, message):
    with pytest.raises(ValueError, match=message):
        br.read_lifetimes(edited(workbook(s=TABLE), old, new))


@pytest.mark.parametrize("library", [pd, pl])
def test_frames(library):
    frame = library.DataFrame({"Hours": [1.234, 2.0], "failed": [True, False], "mode": ["a", None]})
    read = br.read_lifetimes(frame)
    assert (read.times.tolist(), read.failed.tolist()) == ([1.234, 2], [True, False])
    assert br.read_events(library.Series([1, 2])).times.tolist() == [1, 2]
    spans = library.DataFrame({"age": [datetime.timedelta(days=2, minutes=30)]})
    assert br.read_lifetimes(spans).times.tolist() == [48.5]
    dates = library.DataFrame({"date": [datetime.datetime(2024, 1, 3, 6)]})
    assert br.read_events(dates, start_date="2024-01-01").times.tolist() == [2.25]
    assert br.read_lifetimes(library.DataFrame({"lower": [1], "upper": [None]})).failed == [False]
    serials = library.DataFrame({"serial": [2**60, 2**60 + 1], "time": [1, 2]})
    names = load_lifetime_groups(serials, "serial", Options()).names
    assert names.tolist() == [str(2**60), str(2**60 + 1)]
    with pytest.raises(ValueError, match="row 2, column 'time': an empty cell"):
        br.read_events(library.DataFrame({"time": [1.0, None, 3.0]}))
    with pytest.raises(ValueError, match="--failure-value"):
        br.read_lifetimes(library.DataFrame({"time": [1, 2], "status": [1, 0]}))
    with pytest.raises(ValueError, match="no header"):
        br.read_lifetimes(library.read_csv(io.StringIO("1,F\n2,S\n")))


def test_what_is_particular_to_each_library():
    frame = pd.DataFrame({"system": pd.Categorical(["a", "b", "a"]), "time": [1, 2, 3]})
    assert br.read_events(frame.set_index("system")).ends.tolist() == [3, 2]
    nullable = pd.DataFrame({"lower": pd.array([1, None]), "upper": [np.inf, 2]})
    assert br.read_lifetimes(nullable).failed.tolist() == [False, True]
    assert br.read_events(pl.LazyFrame({"time": [1, 2]})).times.tolist() == [1, 2]
    zoned = pd.DataFrame({"date": pd.to_datetime(["2024-01-02"]).tz_localize("Etc/GMT-6")})
    assert br.read_events(zoned, start_date="2024-01-01").times.tolist() == [1]
