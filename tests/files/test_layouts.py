"""What the columns mean: statuses, systems, gaps, dates, intervals and causes."""

import csv
import datetime
import io
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesrel_jax as br
from bayesrel_jax.files.options import Options
from bayesrel_jax.files.read import load_events, load_lifetimes


def events(text, **options):
    return load_events(io.StringIO(text.replace(" / ", "\n")), Options(**options))[0]


def lives(text, **options):
    return load_lifetimes(io.StringIO(text.replace(" / ", "\n")), Options(**options))[0]


@pytest.mark.parametrize(
    ("name", "values", "options"),
    [
        ("status", "F S", {}),
        ("Event", "failed CENSORED", {}),
        ("state", "Failure c", {}),
        ("what happened", "failed running", {}),
        ("Pass/Fail", "Fail Pass", {}),
        ("failed", "1 0", {}),
        ("Failed?", "yes no", {}),
        ("failed", "T F", {}),
        ("censored", "0 1", {}),
        ("censored", "F T", {}),
        ("is_suspended", "FALSE TRUE", {}),
        ("status", "1 0", {"failure_value": 1}),
        ("status", "0.0 1.0", {"failure_value": "0"}),
        ("status", "0 1", {"suspension_value": 1}),
        ("status", "2 1", {"failure_value": 2}),
        ("censored", "1 0", {"failure_value": 1}),
        ("event", "True False", {"failure_value": 1}),
        ("status", "kaputt heil", {"failure_value": "Kaputt"}),
        ("status", "a b", {"failure_value": "a,c", "suspension_value": ["b"]}),
    ],
)
def test_statuses(name, values, options):
    failure, suspension = values.split()
    read = lives(f"time,{name} / 5,{failure} / 6,{suspension} / 7,{failure}", **options)
    assert read.failed.tolist() == [True, False, True]


@pytest.mark.parametrize("name", ["status", "event", "censor", "delta", "failed (0 = yes)"])
@pytest.mark.parametrize("values", ["10", "11", "00"])
def test_zero_and_one_are_never_guessed(name, values):
    for read in (events, lives):
        with pytest.raises(ValueError, match=r"--failure-value 1 \(failure_value=1\)"):
            read(f"time,{name} / 5,{values[0]} / 6,{values[1]}")


@pytest.mark.parametrize(
    ("text", "options", "times", "end"),
    [
        ("5 / 3 / 4", {"gaps": True}, [5, 8, 12], None),
        ("5 / 3 / 4", {"sort": True, "end": 9}, [3, 4, 5], 9),
        ("5 / 6", {"end": np.float32(9)}, [5, 6], 9),
        ("cumulative hours / 5 / 3", {}, [3, 5], None),
        ("gap,event / 3,F / 0,F / 4,E", {}, [3, 3], 7),
        ("Time between failures (h) / 3 / 1", {}, [3, 4], None),
        ("Hours since last repair / 3 / 4", {}, [3, 7], None),
        ("Operating time between breakdowns / 3 / 4", {}, [3, 7], None),
        ("time,gap / 3,3 / 4,1", {}, [3, 4], None),
        ("unit,date,hours / A,2024-03-01,5 / A,2024-01-01,2 / A,2024-05-01,7", {}, [2, 5, 7], None),
        ("time,note / 3,test stopped to mend it / 5,leak", {}, [3, 5], None),
        ("time,note / 3,leak / 5,test stopped to mend it", {"ignore": "note"}, [3, 5], None),
        ("system,time,event / A,9,end / a,5,F / A,2,F", {}, [2, 5], 9),
        ("system,time,event / A,0,S / A,5,F / A,9,E", {}, [5], 9),
        ("time,count / 2,2 / 5,1", {}, [2, 2, 5], None),
        ("time,end / 2,9 / 5,9", {}, [2, 5], 9),
        ("time,event / 9,E", {}, [], 9),
        ("date / 2024-03-01 / 2024-01-11", {"start_date": "2024-01-01"}, [10, 60], None),
        ("3/4/2024 / 13/4/2024", {"start_date": "1/4/2024", "end": "1/5/2024"}, [2, 12], 30),
        ("date / 03/04/2024", {"start_date": "2024-03-01", "date_order": "mdy"}, [3], None),
        (
            'date / 2-Jan-24 / "Feb 1, 2024"',
            {"start_date": datetime.date(2024, 1, 1)},
            [1, 31],
            None,
        ),
        ("date / 2024-01-01 6:00 PM", {"start_date": np.datetime64("2024-01-01")}, [0.75], None),
        ("date / 2024-01-02T06:00+06:00", {"start_date": "2024-01-01T00:00Z"}, [1], None),
    ],
)
def test_one_system(text, options, times, end):
    read = events(text, **options)
    assert isinstance(read, br.Events)
    assert (read.times.tolist(), read.end) == (times, end)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("system,time,event / b,7,F / a,9,E / b,3,F / c,4,E / a,5,F", {}),
        ("unit,gap,event / b,3,F / a,5,F / b,4,F / a,4,E / c,4,E", {}),
        ("id,hours,end / b,3, / a,5,9 / b,7, / c,,4", {}),
        ("bay,time,event / b,7,F / b,7,E / b,3,F / a,5,F / c,4,E", {"system_column": 1, "end": 9}),
        (
            "truck,start date,date,event / b,2024-01-01,2024-01-04,F / b,2024-01-01,2024-01-08,F"
            " / a,2024-02-01,2024-02-06,F / a,2024-02-01,2024-02-10,E / c,2024-03-01,2024-03-05,E",
            {},
        ),
    ],
)
def test_several_systems(text, options):
    fleet = events(text, **options)
    assert (fleet.times.tolist(), fleet.system.tolist()) == ([3, 7, 5], [0, 0, 1])
    assert fleet.ends.tolist() == [7, 9, 4]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("start,end,failures / 10,30,0 / 0,10,2", {}),
        ("end,failures / 10,2 / 30,0", {}),
        ("time,failures / 10,2 / 30,0", {"upper_column": "time"}),
        (
            "from,to,failures / 2024-01-01,2024-01-11,2 / 2024-01-11,2024-01-31,0",
            {"start_date": "2024-01-01"},
        ),
    ],
)
def test_grouped_counts(text, options):
    read = events(text, **options)
    assert np.stack([read.start, read.end, read.counts]).tolist() == [[0, 10], [10, 30], [2, 0]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("5 / 3", {}, r"row 2, column 1: '3'.*--gaps \(gaps=True\).*--sort \(sort=True\)"),
        ("bay,time,event / a,5,F / a,7,F / b,2,F", {}, "looks like the system"),
        ("unit,date,duration / A,2024-01-01,4 / A,2024-02-01,2", {}, "row 3.*not rise with.*date"),
        ("time,note / 3,leak / 5,crack / 9,End of test", {}, "row 4, column 'note'.*no failure"),
        ("time,mode / 3,leak / 9,test stopped", {}, "row 3, column 'mode'.*no failure"),
        ("0 / 3", {}, "row 1.*age 0"),
        ("5 / 8", {"end": 6}, "row 2.*after the end of observation, 6"),
        ("time,event / 5,F / 9,E", {"end": 10}, "row 3.*another time than --end"),
        ("time,status / 5,F / 9,S / 9,S", {}, "row 4.*second end.*lifetimes"),
        ("time,status,count / 5,F,1 / 9,S,4", {}, "row 3, column 'count'"),
        ("gap,event / 5,E / 3,F", {}, "row 2.*more gaps follow"),
        ("system,time / A,5 / ,6 / B,2", {}, "row 3.*names no system"),
        ("system,time,end / A,5,9 / A,6,8", {}, "row 3, column 'end'"),
        ("time,failures / 5,2 / 9,1", {}, "--count-column failures.*--upper-column time"),
        ("start,end,failures / 0,10,1 / 5,20,2", {}, "row 3.*inside another interval"),
        ("start,end,failures / 0,10,1.5", {}, "whole number"),
        ("start,end,failures / 0,10,1", {"end": 20}, "does not apply"),
        ("date / 2024-01-05", {}, "--start-date"),
        ("date / 03/04/2024", {"start_date": "2024-01-01"}, "row 2.*ambiguous date.*--date-order"),
        ("date / 13/04/2024 / 04/14/2024", {"start_date": "2024-01-01"}, "ambiguous date"),
        ("date / 2023-02-29", {"start_date": "2023-01-01"}, "row 2.*not a date"),
        ("date / 2023-02-01", {"start_date": "2024-01-01"}, "before the start date"),
        ("date / 45300", {"start_date": "2024-01-01"}, "not a date"),
        ("time / 5", {"start_date": "2024-01-01"}, "holds no dates"),
        ("start date,date / 2024-01-01,2024-01-05 / 2024-01-05,2024-02-01", {}, "row 3.*differs"),
    ],
)
def test_events_that_are_refused(text, options, message):
    with pytest.raises(ValueError, match=message):
        events(text, **options)


@pytest.mark.parametrize(
    "text",
    [
        "lower,upper / *,4 / 4,8 / 9,9 / 12,*",
        "Left,Right / ,4 / 4,8 / 9,9 / 12,inf",
        "lower,upper,status / 0,4,left / 4,8,interval / 9,9,F / 12,12,S",
        "time,upper,status / 4,,L / 4,8,I / 9,,F / 12,,S",
        "Last Inspected,State F or S,State End Time / 0,F,4 / 4,F,8 / 9,F,9 / 10,S,12",
        "start,end,failures / 0,4,1 / 4,8,1 / 9,9,1 / 12,*,1",
    ],
)
def test_intervals(text):
    read = lives(text)
    assert (read.times.tolist(), read.failed.tolist()) == ([0, 4, 9, 12], [1, 1, 1, 0])
    assert read.upper[:3].tolist() == [4, 8, 9]


def test_entry_ages_and_dates():
    assert lives("entry,time / 2,5 / ,6").entry.tolist() == [2, 0]
    assert lives("start,stop,failed / 2,5,1", entry_column="start").entry.tolist() == [2]
    read = lives("installed,failure date / 2024-01-01,2024-01-31 / 2024-02-01,", end="2024-03-01")
    assert (read.times.tolist(), read.failed.tolist()) == ([30, 29], [True, False])


def test_causes():
    text = "time,status,mode\n1,F,m10\n2,F,M2\n3,S,\n4,F,m2\n5,F,\n6,F,M2|m1\n"
    read, account = load_lifetimes(io.StringIO(text), Options())
    assert account.causes == ["m1", "M2", "m10"]
    assert read.causes.tolist() == [
        [0, 0, 1],
        [0, 1, 0],
        [0, 0, 0],
        [0, 1, 0],
        [1, 1, 1],
        [1, 1, 0],
    ]
    assert lives("time,candidate_2,candidate_1 / 1,1,0 / 2,1,1").causes.tolist() == [[0, 1], [1, 1]]
    for mode in ("Censored", "did not fail", "Still running", "Pass"):
        assert lives(f"time,mode / 1,wear / 2,{mode}").failed.tolist() == [True, False]


def test_a_remark_that_denies_a_failure_is_found_in_any_row():
    rows = [f"{k + 1},crack {k}" for k in range(1000)]
    rows[555] = "556,Still running at the last visit"
    with pytest.raises(ValueError, match=r"row 557, column 'note'.*--ignore note"):
        lives(" / ".join(["time,note", *rows]))
    read = lives("time,note / 5,no failure mode found / 6,leak / ,still running", end=9)
    assert read.failed.tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("load", "text", "warning"),
    [
        (load_events, "unit,ttf / A,9 / A,3 / A,5 / B,4", "--gaps"),
        (load_events, "unit,time / A,9 / A,5 / A,3 / B,4", None),
        (load_events, "unit,time,event / A,5,F / A,3,F / A,7,F / A,9,E", None),
        (load_events, "Test ended at 50 hours / time / 3 / 5", "--end"),
        (load_events, "Endurance test 7 / time / 3 / 5", None),
        (load_events, "time,work / 3,Corrective / 5,Preventive", "every row for a failure"),
        (load_lifetimes, "time,why / 3,Failure / 5,Upgrade / 6,Sold", "every row for a failure"),
        (load_lifetimes, "time,mode / 3,Brakes / 5,Suspension", "'Suspension'.*as no failure"),
        (load_lifetimes, "start,stop,failed / 2,5,1 / 3,9,1", "--lower-column start"),
    ],
)
def test_a_reading_that_may_be_wrong_comes_with_a_warning(load, text, warning):
    account = load(io.StringIO(text.replace(" / ", "\n")), Options())[1]
    assert [bool(re.search(warning, text)) for text in account.warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,status / 5,F / 6,", {}, "row 3, column 'status': an empty cell"),
        ("time,status / 5,F / 6,1", {}, "row 3.*not a known status"),
        ("time,status / 5,T / 6,F", {}, "--failure-value"),
        ("time,status / 5,0 / 6,1 / 7,-1", {"failure_value": 0}, "row 4"),
        ("time,status / 5,0 / 6,2", {"failure_value": 0}, "row 3"),
        ("time,status / 5,bad / 6,good / 7,bda", {"failure_value": "bad"}, "row 3"),
        ("time,status / 5,0 / 6,1", {"failure_value": "x"}, "--failure-value"),
        ("time,failed / 5,1 / 6,3", {}, "row 3"),
        ("time,failures / 5,1 / 6,0", {}, "row 3.*--status-column"),
        ("time,count / 5,0", {}, "no unit"),
        ("time,status / 5, / 6,", {}, "column 'status' is empty"),
        ("time,status / 5,1 / 6,2", {}, "'1', '2'; say which means failure"),
        ("time,mode / 1,wear / 2,Removed", {}, "row 3.*suspension or a failure"),
        ("time,mode / 1,wear / 2,Suspended at overhaul", {}, "row 3.*no failure"),
        ("failure times,survivor hours / 5,7 / 6,9", {}, "seems to hold suspensions"),
        ("time,failures,removed / 5,1,0 / 6,2,4", {}, "seems to hold suspensions"),
        ("time,status,No. of bearings / 5,F,3 / 6,S,40", {}, "looks like a count"),
        ("time,status,sample size / 5,F,3 / 6,S,40", {}, "looks like a count"),
        ("installed,failure date / 2024-01-01,2024-01-31 / 2024-02-01,", {}, "row 3.*--end"),
        ("lower,upper / 5,4", {}, "row 2, column 'upper'.*below the lower end"),
        ("lower,upper / *,*", {}, "both ends"),
        ("lower,upper / 1,#N/A", {}, "not a finite number"),
        ("lower,upper,status / 5,8,S", {}, "disagrees"),
        ("lower (h),upper (days) / 5,8", {}, "in days, but other times are in hours"),
        ("start,end,failed / 2,5,1", {}, "--entry-column start.*--lower-column start"),
        ("hours at install,hours at failure / 30,50 / 40,90", {}, "subtract it"),
        ("entry,time / 6,5", {}, "later than"),
        ("time,mode / 1,wear / 2,", {}, "row 3.*suspension or a failure"),
        ("time,candidate_1,candidate_2 / 1,0,0", {}, "no possible cause"),
        ("system,time,event / A,5,F / A,9,E", {}, "read it as events"),
        ("5 / 6", {"end": 9}, "status S"),
    ],
)
def test_lifetimes_that_are_refused(text, options, message):
    with pytest.raises(ValueError, match=message):
        lives(text, **options)


@given(st.lists(st.datetimes(datetime.datetime(1900, 1, 2)), min_size=1))
def test_dates_agree_with_the_standard_library(moments):
    start = datetime.datetime(1900, 1, 1)
    read = lives("\n".join(moment.isoformat() for moment in moments), start_date=start)
    days = [(moment - start) / datetime.timedelta(days=1) for moment in moments]
    np.testing.assert_allclose(read.times, days, rtol=1e-15, atol=1e-10)


def test_the_public_data_sets_read_with_no_option(shared):
    paths = sorted((shared / "data").glob("*.csv"))
    assert paths
    for path in paths:
        rows = list(csv.DictReader(path.read_text().splitlines()))
        failures = [row for row in rows if row.get("status", row.get("event", "F")) == "F"]
        load = load_events if path.name.startswith("plp") else load_lifetimes
        data, account = load(path, Options())
        assert account.failures == sum(int(r.get("count", r.get("failures", 1))) for r in failures)
        assert set(account.ignored) <= {"celsius", "volts", "kv_per_mm", "group"}
        assert not account.skipped and len(account.warnings) == bool(account.ignored)
        if "time" in rows[0]:
            listed = failures if load is load_events else rows
            assert data.times.tolist() == [float(row["time"]) for row in listed]
