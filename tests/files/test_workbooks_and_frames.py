import datetime
import decimal
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import bayesrel_jax as br
from bayesrel_jax.files.options import Options
from bayesrel_jax.files.read import load_events, load_lifetime_groups, load_lifetimes

TABLE = [["time", "failed"], [1.234, True], [2, False]]


def workbook(adjust=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        if adjust:
            adjust(sheet)
    book.save(stream := io.BytesIO())
    return io.BytesIO(stream.getvalue())


def edited(stream, old, new, part="xl/worksheets/sheet1.xml"):
    with zipfile.ZipFile(stream) as source:
        parts = {name: source.read(name) for name in source.namelist()}
    assert old in parts[part]
    parts[part] = parts[part].replace(old, new)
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


def test_a_zero_stored_for_a_formula_is_no_result():
    rows = [["time", "failed"], [5, "=A2<8"], [9, "=A3<8"]]
    zeros = edited(workbook(s=rows), b"</f><v />", b"</f><v>0</v>")
    with pytest.raises(ValueError, match="row 2, column 'failed': its formula has no stored value"):
        br.read_lifetimes(zeros)
    calculated = edited(zeros, b' fullCalcOnLoad="1"', b"", "xl/workbook.xml")
    with pytest.warns(UserWarning, match="'failed' has formulas that all give 0"):
        assert not br.read_lifetimes(calculated).failed.any()
    supplied = edited(zeros, b"A2&lt;8</f><v>0", b"A2&lt;8</f><v>1")
    with pytest.warns(UserWarning, match="may never have been calculated"):
        assert br.read_lifetimes(supplied).failed.tolist() == [True, False]
    with pytest.raises(ValueError, match="formulas in column 'k' have no stored values"):
        br.read_lifetimes(workbook(s=[["time", "k"], [5, "=1+1"]]))


def merging(*spans):
    return lambda sheet: [sheet.merge_cells(span) for span in spans]


def test_a_merged_cell_applies_to_each_of_its_rows():
    rows = [["Bench 4"], ["lower", "upper"], [1, 8], [2, None], [3, 9], [None, None], [4, None]]
    read = br.read_lifetimes(workbook(merging("A1:B1", "B3:B4", "A5:A6", "B5:B6"), s=rows))
    assert (read.times.tolist(), read.upper.tolist()) == ([1, 2, 3, 4], [8, 8, 9, 4])
    rows = [["system", "time"], ["A", 1], [None, 5], ["B", 2]]
    assert br.read_events(workbook(merging("A2:A3"), s=rows)).ends.tolist() == [5, 2]


@pytest.mark.parametrize(
    ("rows", "span", "message"),
    [
        ([["lower", "upper"], [1, 2], [5, None]], "A3:B3", "row 3, column 'upper'.*to its left"),
        ([["time", "count"], [1, 4], [5, None]], "B2:B3", "row 3, column 'count'.*cell above"),
    ],
)
def test_merged_cells_that_may_mean_two_things(rows, span, message):
    with pytest.raises(ValueError, match=message):
        br.read_lifetimes(workbook(merging(span), s=rows))


def test_hidden_rows_raise_a_warning():
    def hide(sheet):
        sheet.row_dimensions[2].hidden = True

    with pytest.warns(UserWarning, match=r"hidden rows too \(1 of them\)"):
        assert len(br.read_lifetimes(workbook(hide, s=TABLE)).times) == 2


def test_durations_in_a_format_that_shows_no_days():
    def clock(sheet):
        for (cell,) in sheet.iter_rows(min_row=2):
            cell.number_format = "h:mm"

    hours = [1.5, 24, 36.25, 1400, 1470, 5000]
    rows = [["time"], *([value / 24] for value in hours)]
    assert br.read_lifetimes(workbook(clock, s=rows)).times.tolist() == hours
    with pytest.raises(ValueError, match="59 or 60 days"):
        br.read_lifetimes(workbook(clock, s=[["time"], [59.5]]))
    text = io.StringIO("time (hh:mm)\n1:30\n36:15\n")
    assert br.read_lifetimes(text).times.tolist() == [1.5, 36.25]


def test_a_chart_of_returns_under_dates():
    months = [datetime.datetime(2025, month, 1) for month in (1, 2, 3)]
    rows = [["Shipped in", "Units", *months[1:]], [months[0], 40, 2, 5], [months[1], 50, None, 4]]
    for source in (workbook(s=rows), pd.DataFrame(rows[1:], columns=rows[0])):
        assert br.read_lifetimes(source).counts.tolist() == [2, 5, 33, 4, 46]


def test_polars_keeps_its_time_zone():
    dates = pl.Series("date", [datetime.datetime(2024, 1, 2)]).dt.replace_time_zone("Asia/Tokyo")
    assert br.read_events(dates, start_date="2024-01-01").times.tolist() == [1]


LONG = [2**60, 2**60 + 1, None, 2**60]


@pytest.mark.parametrize(
    "serials",
    [
        pl.Series(LONG),
        pl.Series(LONG, dtype=pl.Int128),
        pl.Series([*map(decimal.Decimal, LONG[:2]), None, decimal.Decimal(LONG[0])]),
        pd.Series(LONG, dtype="Int64"),
        pd.Series(pd.Categorical(pd.array(LONG, "Int64"))),
    ],
    ids=lambda series: str(series.dtype),
)
def test_long_identifiers_stay_apart_beside_a_blank(serials):
    library = pl if isinstance(serials, pl.Series) else pd
    frame = library.DataFrame({"serial": serials, "time": [1, 2, 3, 4]})
    names = load_lifetime_groups(frame, "serial", Options()).names
    assert names.tolist() == [str(2**60), str(2**60 + 1), ""]


def test_what_a_frame_has_lost_or_holds_aside():
    rounded = pd.DataFrame({"system": [2.0**60, 2.0**60 + 1], "time": [1, 2]})
    with pytest.raises(ValueError, match=r"row 1, column 'system'.*stored as a float"):
        br.read_events(rounded)
    with pytest.warns(UserWarning, match="frame's index"):
        br.read_events(pd.DataFrame({"time": [1, 2]}, index=["A", "B"]))
    wide = pl.DataFrame({"time": pl.Series([1, 2], dtype=pl.Int128), "log": [{"a": 1}, {"a": 2}]})
    data, account = load_events(wide, Options())
    assert (data.times.tolist(), account.ignored) == ([1, 2], ["log"])
    spans = pd.Series([np.timedelta64(90, "m"), np.timedelta64(2, "D")], dtype=object, name="age")
    assert br.read_lifetimes(spans).times.tolist() == [1.5, 48]
