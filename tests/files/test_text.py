"""One table, written as many people and programs would write it, reads the same."""

import csv
import io
import itertools
import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesrel_jax as br
from bayesrel_jax.files import limits, numbers
from bayesrel_jax.files.cells import Cells, factorize
from bayesrel_jax.files.numbers import parse_numbers
from bayesrel_jax.files.options import Options
from bayesrel_jax.files.read import load_events, load_lifetimes
from bayesrel_jax.files.text import text_grid

CLEAN = "time,status,count\n12.5,F,1\n1340,S,3\n2000.25,F,2\n"
NOTED = "time,status,count,note\n12.5,F,1,{}\n1340,S,3,{}\n2000.25,F,2,\n"

FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": NOTED.format("déjà vu", "à 20 °C").encode("cp1252"),
    "cp1251": NOTED.format("отказ подшипника", "снят с испытаний").encode("cp1251"),
    "cp932": NOTED.format("軸受の故障", "試験を中止").encode("cp932"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "semicolons": "time;status;count\n12,5;F;1\n1340;S;3\n2000,25;F;2\n",
    "thousands points": "time;status;count\n12,5;F;1\n1.340;S;3\n2.000,25;F;2\n",
    "thousands spaces": "time;status;count\n12,5;F;1\n1\u00a0340;S;3\n2\u202f000,25;F;2\n",
    "thousands commas": 'time,status,count\n12.5,F,1\n"1,340",S,3\n"2,000.25",F,2\n',
    "quoted decimal commas": 'time,status,count\n"12,5",F,1\n1340,S,3\n"2000,25",F,2\n',
    "aligned": "  time  status count\n  12.5  F   1\n  1340  S   3\n2000.25 F   2\n",
    "markdown": "| time | status | count |\n|---|---|---|\n|12.5|F|1|\n|1340|S|3|\n|2000.25|F|2|\n",
    "titles": "Pump test, line 2\nDate,2024-05-01\nUnits,6\n\n" + CLEAN,
    "a title that is a column's name": "Failure times\n" + CLEAN,
    "comments": "# exported, by hand\n" + CLEAN.replace("\n1340", "\n# paused\n1340"),
    "header in a comment": "# " + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n  \n,,\n"),
    "spaces, case": ' TIME , Status,COUNT \n 12.5 , failed, 1\n1340, " s " ,3\n2000.25,Failure.,2',
    "all quoted": "\n".join('"' + row.replace(",", '","') + '"' for row in CLEAN.split()),
    "units row": CLEAN.replace("count\n", "count\n(h),,-\n"),
    "units in cells": "time,status,count\n12.5 h,F,1\n1340h,S,3\n2000.25 hours,F,2\n",
    "durations": "time,status,count\n12:30:00,F,1\n1340:00:00,S,3\n2000:15:00,F,2\n",
    "exponents": "time,status,count\n1.25E+01,F,1.0\n1.34e3,S,3.0\n2.00025e3,F,2.0\n",
    "full-width digits": CLEAN.replace("1340", "１３４０"),
    "other names": "Qty,State F or S,Time to Failure (hrs)\n1,F,12.5\n3,S,1340\n2,F,2000.25\n",
    "pandas index": ",time,status,count\n0,12.5,F,1\n1,1340,S,3\n2,2000.25,F,2\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "quotes in notes": NOTED.format('5" pipe', '"a, ""b""\nc"'),
}


def opened(content):
    return io.BytesIO(content if isinstance(content, bytes) else content.encode())


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(form):
    lives, account = load_lifetimes(opened(FORMS[form]), Options())
    assert lives.times.tolist() == [12.5, 1340, 2000.25]
    assert lives.failed.tolist() == [True, False, True]
    assert lives.counts.tolist() == [1, 3, 2]
    assert (account.units, account.failures, account.suspensions) == (6, 3, 3)
    assert account.warnings == ["did not read column 'note'"] * ("note" in account.ignored)


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("0.7\n3.7\n13.2\n", {}, [0.7, 3.7, 13.2]),
        ("5", {}, [5]),
        ("Rig, north\n0,7\n3,7\n", {"decimal": ","}, [0.7, 3.7]),
        ("1.5 2.5 4 8\n", {}, [1.5, 2.5, 4, 8]),
        ("system,time\n#A,3\n#A,7\n", {}, [3, 7]),
        ("time,status,event\n3,F,leak\n", {}, [3]),
        ("# From a test, in hours\n\n0.7\n3.7\n", {}, [0.7, 3.7]),
        ("Prototype 7 results\n0.7\n3.7\n", {}, [0.7, 3.7]),
        ("Failures\n0.7\n3.7\n", {}, [0.7, 3.7]),
        ("Failure times\nhours\n0.7\n3.7\n", {}, [0.7, 3.7]),
        ("hours\n0,7\n3,7\n13,2\n", {}, [0.7, 3.7, 13.2]),
        ("Time, h\n0,7\n3,7\n13,2\n", {}, [0.7, 3.7, 13.2]),
        ("0,7\n4\n13,2\n", {}, [0.7, 4, 13.2]),
        ("0,7\n3,7\n", {"decimal": "comma"}, [0.7, 3.7]),
        ("time\n950\n1,234\n", {"decimal": "."}, [950, 1234]),
        ("time\n1,234\n2,500\n", {"decimal": ","}, [1.234, 2.5]),
        ("time\n950\n1.200\n", {"decimal": ","}, [950, 1200]),
        ("1.382\n2.990\n4.124\n", {}, [1.382, 2.99, 4.124]),
        ("time\n950\n1 250\n", {}, [950, 1250]),
        ("3,F\n7,F\n", {}, [3, 7]),
        ("Pump log\n3,F\n7,F\n", {}, [3, 7]),
        ("Failure,Time\n1,3\n2,7\n3,9\n", {}, [3, 7, 9]),
        ("No.,Betriebsdauer\n1,3\n2,7\n3,9\n", {}, [3, 7, 9]),
        ("1,3.5\n2,7.5\n", {"time_column": 2}, [3.5, 7.5]),
        ("1,3\n2,7\n3,9\n", {"time_column": 2}, [3, 7, 9]),
        ("about 3\n7\n9\n", {"skip_rows": 1}, [7, 9]),
    ],
)
def test_bare_and_unnamed_columns(text, options, times):
    assert load_events(opened(text), Options(**options))[0].times.tolist() == times


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no data"),
        ("time,status\n", "no rows of data"),
        ("0,7\n3,7\n", r"one number or two columns.*--decimal comma \(decimal='comma'\)"),
        ("Failure times\n12,1\n15,0\n", "one number or two columns"),
        ("time\n950\n1,234\n", r"row 3, column 'time': '1,234' is ambiguous.*--decimal"),
        ("time\n950\n1.200\n", "row 3.*ambiguous"),
        ("time;status\n1.234;F\n2.345;F\n", "row 2.*ambiguous"),
        ("time;status\n1.5;F\n2,5;F\n3.5;F\n", "row 3.*decimal mark"),
        ("status,time\nF,12,5\nF,13,5\n", "row 2, column 3.*beyond the header"),
        ("time,status\n12,F\n1,234,F\n", "row 3.*beyond the header"),
        *[(f"{bad}\n7\n9\n", "row 1.*--skip-rows 1") for bad in ("n/a", "#DIV/0!", "3x", "O.7")],
        ("about 3,F\n7,F\n9,S\n", "row 1.*neither a header nor sound data"),
        (",F\n7,F\n9,S\n", "row 1.*neither a header nor sound data"),
        ("3,F\ntime,status\n9,S\n", "row 1.*neither a header nor sound data"),
        *[
            (f"time,status\n1,F\n{bad},F\n", "row 3, column 'time'.*not a finite number")
            for bad in ("", "NA", "nan", "inf", "1e999", "#N/A", "1_0", "1.2.3", "0x10", "9" * 400)
        ],
        ("10\n12s\n15\n", "row 2.*has a unit"),
        ("time\n1\n-2\n", "row 3.*negative"),
        ("time\n1 h\n2 h\n3 min\n", "row 4.*not in hours"),
        ("time,unit\n1,hours\n2,days\n", "several units"),
        ("time\n1:30\n2:45\n", "h:mm or m:ss"),
        ("time,time\n1,2\n", r"\(column 1\) and 'time' \(column 2\).*--time-column"),
        ("hours,cycles\n1,2\n", "may each hold the time"),
        ("date,time\n2024-01-05,08:30:00\n", "may each hold the time"),
        ("a,b\n1.5,2.5\n", "no column is clearly the time"),
        ("time,d\n5,1\n6,0\n7,1\n", "looks like a status.*--status-column d"),
        ("time,grade\n5,F\n6,S\n", "looks like a status"),
        ("time,n_obs\n5,4\n6,2\n", "looks like a count.*--ignore"),
        ("n,time\n1,5\n2,6\n3,8\n4,9\n", "count units or number the rows"),
        ("time,failures,suspensions\n5,4,2\n6,2,7\n", "seems to hold suspensions"),
        ("failures,suspensions\n10.5,20\n15,25\n", "seems to hold suspensions"),
        ("time,Unit_Status_Text\n1,broke\n2,fine\n", "looks like a status"),
        ("time\n1\n2\nTotal\n3\n", "row 4"),
        ('time,status,note\n1,F,"\n2,S,"\n3,F,x\n', "row 2: a quote opens"),
        (b"\xd0\xcf\x11\xe0abc", "old .xls"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
    ],
)
def test_what_cannot_be_read_with_confidence_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        br.read_lifetimes(opened(text))


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ('time\n1\n""\n2\n', "row 3.*missing value"),
        ("unit,time\nA,1\nB,2\nTotal,3\n", r"row 4 \(totals\)"),
        ("time,note\n1,\n2,\n1.5,Average\n", r"row 4 \(totals\)"),
        ("time\n1\n2\n\nMeasured on the second rig\n", r"row 5 \(footnote\)"),
    ],
)
def test_rows_that_are_left_out_raise_a_warning(text, warning):
    with pytest.warns(UserWarning, match=warning):
        assert br.read_lifetimes(opened(text)).times.tolist() == [1, 2]


def test_what_may_have_been_missed_raises_a_warning():
    with pytest.warns(UserWarning, match="row 1 is not read.*--end"):
        br.read_events(opened("End of test,300\ntime,event\n1,F\n"))
    with pytest.warns(UserWarning, match="encoding is a guess"):
        br.read_events(opened("system,time\nНасос первый,1\n".encode("cp1251")))
    with pytest.warns(UserWarning, match="took every row for a failure"):
        br.read_lifetimes(opened("time,Befund\n1,kaputt\n2,heil\n"))


def test_an_unlabelled_total_raises_a_warning_and_a_repeated_label_does_not():
    with pytest.warns(UserWarning, match="row 5 is the sum"):
        br.read_events(opened("3\n5\n9\n20\n37\n"))
    assert br.read_lifetimes(opened("load,time\nmax,1\nmax,2\n")).times.tolist() == [1, 2]


def test_a_users_text_cannot_drive_the_terminal():
    with pytest.raises(ValueError, match="row 3") as caught:
        br.read_lifetimes(opened("time\n1\n\x1b[2Jgone\n"))
    assert str(caught.value).isprintable()
    _, account = load_lifetimes(opened("time,mode,\x1b[1m\n1,\x1b[2J,text\n"), Options())
    assert all(text.isprintable() for _, text in account.lines())


def test_the_account_says_how_the_file_was_read(tmp_path):
    path = tmp_path / "pumps.csv"
    path.write_bytes("Pumps\nkm;status;Prüfer\n1,5;F;Jörg\n\n3;S;Zoë\n".encode("cp1252"))
    account = load_lifetimes(path, Options())[1].to_dict()
    assert (account["encoding"], account["delimiter"], account["time_unit"]) == (
        "cp1252",
        ";",
        "km",
    )
    assert account["columns"] == {"time": "km", "status": "status"}
    assert account["ignored"] == ["Prüfer"]
    skipped = {entry["reason"]: entry["rows"] for entry in account["skipped"]}
    assert skipped == {"blank": [4], "above the header": [1]}


def test_standard_input_and_text_files(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(opened("1\n2\n".encode("utf-16"))))
    assert br.read_events("-").times.tolist() == [1, 2]
    assert br.read_events(io.StringIO("1\n2\n"), encoding="utf-16").times.tolist() == [1, 2]


def test_bad_options_are_named():
    with pytest.raises(TypeError, match="no option 'time'"):
        br.read_events(opened("1"), time="a")
    for options in ({"decimal": ";"}, {"encoding": "klingon"}, {"time_column": "x"}, {"end": "x"}):
        with pytest.raises(ValueError, match=f"{next(iter(options))}="):
            br.read_events(opened("1"), **options)


@pytest.mark.parametrize("limit", ["ROWS", "COLUMNS", "CELLS", "BYTES"])
def test_limits(limit, monkeypatch):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(ValueError, match="too large"):
        br.read_lifetimes(opened(CLEAN))


def test_plain_text_needs_no_other_library():
    code = (
        "import sys, bayesrel_jax as br; br.read_events('-');"
        "print({'openpyxl', 'pandas', 'polars'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], input=b"1\n2\n", capture_output=True)
    assert done.stdout.strip() == b"set()", done.stderr


def test_numbers_round_exactly_as_python_rounds_them():
    random = np.random.default_rng(0)
    texts = [repr(value) for value in (10 ** random.uniform(-6, 17, 30_000)).tolist()]
    for digits in random.integers(0, 10**19, 30_000, np.uint64).astype(str):
        point = random.integers(len(digits))
        texts.append(f"{digits[:point]}.{digits[point:]}")
    texts += [f"{2**52 + k}.5" for k in range(50)] + [str(2**53 + k) for k in range(50)]  # ties
    assert parse_numbers(Cells.of(texts), ".").values.tolist() == list(map(float, texts))


def test_short_numbers_are_read_as_their_shapes_would_be():
    """Every text of up to five of these signs, and digits with a mark in each place."""
    texts = ["".join(t) for size in range(6) for t in itertools.product("07.,/:é", repeat=size)]
    for digits, mark in itertools.product(("1234567", "98765432", "0000009", "123456789"), ".,"):
        texts += [f"{digits[:at]}{mark}{digits[at:]}" for at in range(10)] + [digits]
    values, styles = numbers._short_numbers(Cells.of(texts))
    for text, value, style in zip(texts, values.tolist(), styles.tolist(), strict=True):
        assert bool(style) == (len(text) <= 8 and bool(re.fullmatch(r"\d+([.,]\d+)?", text))), text
        if style:
            assert value == float(text.replace(",", ".")), text
            either = style in (numbers._EITHER_POINT, numbers._EITHER_COMMA)
            assert either == bool(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text)), text
            assert (style in (numbers._COMMA, numbers._EITHER_COMMA)) == ("," in text), text


def test_a_file_long_enough_for_threads_keeps_its_rows_in_order():
    times = np.random.default_rng(0).integers(1, 10**9, 600_000) / 100
    failed = times % 3 < 1
    rows = map("{},{}".format, np.where(failed, "F", "S").tolist(), times.tolist())
    read = br.read_lifetimes(opened("\n".join(["status,time", *rows])))
    assert np.array_equal(read.times, times) and np.array_equal(read.failed, failed)


def test_rows_that_share_a_hash_stay_apart():
    mixer = 0x9E3779B97F4A7C15
    keys = [np.array([0, 1, 0], np.uint64), np.array([mixer, 0, mixer], np.uint64)]
    assert factorize(keys)[0].tolist() == [0, 1, 0]


@given(st.lists(st.lists(st.text('ab é,"\n', max_size=80), min_size=3, max_size=3), min_size=1))
def test_cells_are_those_that_the_csv_module_wrote(rows):
    written = io.StringIO()
    csv.writer(written).writerows(rows)
    account = load_events(opened("1"), Options())[1]
    grid = text_grid(written.getvalue().encode(), Options(delimiter=","), account)
    stripped = [[cell.strip() for cell in row] for row in rows]
    assert grid.texts(np.arange(grid.height)) == stripped
    codes, names = grid.column(0, np.arange(grid.height)).distinct()
    assert [name.strip() for name in names[codes]] == [row[0] for row in stripped]


@pytest.mark.parametrize(
    ("text", "warned"),
    [
        ("time,status,mode\n1,F,Čep\n", True),
        ("time (čas),status\n1,F\n", True),
        ("time,status,note\n1,F,Čep\n", False),
    ],
)
def test_a_guessed_code_page_is_reported_where_it_affects_a_name_in_use(text, warned):
    account = load_lifetimes(opened(text.encode("cp1250")), Options())[1]
    assert any("encoding is a guess" in warning for warning in account.warnings) == warned
    account = load_lifetimes(opened(text.encode("cp1250")), Options(encoding="cp1250"))[1]
    assert not any("encoding" in warning for warning in account.warnings)
