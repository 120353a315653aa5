"""The layouts that people bring are read rightly, and a refusal's advice gives the right fit."""

import io
import itertools
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats
from typer.testing import CliRunner

import bayesrel_jax as br
from bayesrel_jax.cli import app
from bayesrel_jax.files.options import Options
from bayesrel_jax.files.read import (
    load_event_groups,
    load_events,
    load_lifetime_groups,
    load_lifetimes,
)

FOLDER = Path(__file__).parent / "layouts"
# Maximum likelihood by SciPy: the Weibull's shape and scale, or the power law's β and θ.
LIVES = {
    "bounds_and_entry.csv": (5.615910, 120.6593),
    "time_and_time2.csv": (2.184085, 30.72272),
    "enter_and_exit.csv": (2.553071, 78.87003),
    "repeats.csv": (2.565518, 2.567628),
    "inspected_once.csv": (1.946479, 48.03162),
    "cracked.csv": (1.946479, 48.03162),
    "row_names.txt": (1.869798, 509.5252),
    "plus_signs.csv": (1.820744, 31.90997),
    "nevada.csv": (1.736455, 19.26838),
}
EVENTS = {
    "observed_until.csv": (0.8260971, 41.08405),
    "defects_by_week.csv": (0.5691151, 0.00877932),
    "late_start.csv": (0.8941422, 302.1948),
}
REFUSED = {"bounds_and_entry.csv", "repeats.csv", "cracked.csv"}


def read(load, text, **options):
    return load(io.StringIO(text.replace(" / ", "\n")), Options(**options))


def offers(error):
    """The options of each reading that a refusal offers, as the command line would give them."""
    found = []
    for offer in re.split(r"; (?:or )?", str(error).split(" give ", 1)[1]):
        pairs = re.findall(r"--([a-z-]+) ('[^']*'|\S+) \(", offer)
        found.append({name.replace("-", "_"): shlex.split(value)[0] for name, value in pairs})
    return found


def following_advice(load, text, **options):
    """The data and the account, after taking the first offer of each refusal."""
    for _ in range(4):
        try:
            return read(load, text, **options)
        except ValueError as error:
            options |= offers(error)[0]
    raise AssertionError(f"the advice leads nowhere: {options}")


def units(lives):
    """Sorted rows of (lower, upper, entry, count), where a suspension's upper end is infinite."""
    upper = np.where(lives.failed, lives.times if lives.upper is None else lives.upper, np.inf)
    entry = np.zeros(len(upper)) if lives.entry is None else lives.entry
    return sorted(map(tuple, np.stack([lives.times, upper, entry, lives.counts], 1).tolist()))


def weibull_cost(parameters, lives):
    lower, upper, entry, counts = np.array(units(lives)).T
    life = stats.weibull_min(parameters[0], scale=parameters[1])
    chance = np.where(lower == upper, life.pdf(lower), life.sf(lower) - life.sf(upper))
    return -counts @ np.log(chance / life.sf(entry))


def power_law_cost(parameters, data):
    beta, theta = parameters
    if isinstance(data, br.GroupedEvents):
        means = (data.end / theta) ** beta - (data.start / theta) ** beta
        return -stats.poisson.logpmf(data.counts, means).sum()
    starts = 0 if data.starts is None else data.starts
    exposure = np.sum((data.ends / theta) ** beta - (starts / theta) ** beta)
    return exposure - np.log(beta / theta * (data.times / theta) ** (beta - 1)).sum()


@pytest.mark.parametrize("name", LIVES | EVENTS)
def test_each_file_gives_the_right_fit(name):
    load, cost = (load_lifetimes, weibull_cost) if name in LIVES else (load_events, power_law_cost)
    text, right = (FOLDER / name).read_text(), np.array((LIVES | EVENTS)[name])
    if name in REFUSED:
        with pytest.raises(ValueError, match=r"give --\w"):
            read(load, text)
    data, account = (following_advice if name in REFUSED else read)(load, text)
    found = optimize.minimize(
        lambda steps: cost(right * np.exp(steps), data),
        [0.02, -0.02],
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-13},
    )
    np.testing.assert_allclose(found.x, 0, atol=2e-6)
    assert not account.warnings


INF = np.inf
ENTERED = [(36, 36, 10, 1), (50, 50, 0, 1), (81, INF, 20, 1)]
SPANS = [(0, 4, 0, 1), (4, 8, 0, 1), (7, 7, 0, 1), (9, INF, 0, 1)]
MARKED = [(9, 9, 0, 1), (13, 13, 0, 1), (20, INF, 0, 1)]
ONCE = [(0, 10, 0, 4), (0, 20, 0, 9), (0, 35, 0, 12), (10, INF, 0, 46), (20, INF, 0, 61)]
ONCE += [(35, INF, 0, 28)]
TABLE = [(0, 1, 0, 5), (1, 2, 0, 7), (1, INF, 0, 2), (2, 3, 0, 4), (3, INF, 0, 30)]
CHART = [(0, 1, 0, 2), (0, 1, 0, 3), (0, 1, 0, 4), (1, 2, 0, 5), (1, 2, 0, 6), (1, INF, 0, 477)]
CHART += [(2, 3, 0, 9), (2, INF, 0, 540), (3, INF, 0, 384)]
ENTRY_ROWS = " / 0,50,F / 10,36,F / 20,81,S"
ONCE_ROWS = " / 10,50,4 / 20,70,9 / 35,40,12"
TABLE_ROWS = " / 1,5,2 / 2,7,0 / 3,4,30"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *[
            (f"{names},status{ENTRY_ROWS}", ENTERED)
            for names in ("tstart,tstop", "start,stop", "age_entry,age_exit", "time,time2")
        ],
        ("time,time2 / NA,4 / 4,8 / 7,7 / 9,Inf", SPANS),
        ("time,time2 / -Inf,4 / 4,8 / 7,7 / 9,NA", SPANS),
        ("time,time2,event / 4,NA,2 / 4,8,3 / 7,NA,1 / 9,NA,0", SPANS),
        ("L,R / 0,4 / 4,8 / 7,7 / 9,", SPANS),
        ("Start,End,Frequency / *,4,1 / 4,8,1 / 7,7,1 / 9,*,1", SPANS),
        ("Time Left,Time Right / ,4 / 4,8 / 7,7 / 9,", SPANS),
        ("lower,upper,censoring / 4,4,left / 4,8,interval / 7,7,none / 9,9,right", SPANS),
        ("Start,End,Censor / 4,,L / 4,8,I / 7,7,F / ,9,R", SPANS),
        ("start,stop,status / 0,4,F / 4,8,F / 7,7,F / 9,9,S", SPANS),
        ("lower,upper,entry / 4,8,2 / 9,,5", [(4, 8, 2, 1), (9, INF, 5, 1)]),
        ("weeks / 9 / 13 / 20 +", MARKED),
        ("20+ / 9 / 13", MARKED),
        ("id,hours / 1,9 / 2,13 / 3,20+", MARKED),
        ('"hours"  / "1" 9  / "2" 13  / "3" 20+ ', MARKED),
        ("time,status / 9,F / 13,F / 20+,S", MARKED),
        ('"time" "status" / "a" 9 "F" / "c" 13 "F" / "x" 20 "S"', MARKED),
        ("time status / 1 9 F / 2 13 F / 3 20 S", MARKED),
        ('"","time","status" / "1",9,"F" / "2",13,"F" / "3",20,"S"', MARKED),
        ("failures,suspensions / 9,20 / 13,", MARKED),
        ("Right censored,Failure times / 20,9 / ,13", MARKED),
        ("time to failure,time to suspension / 9, / ,20 / 13,", MARKED),
        (f"hours,tested,failed{ONCE_ROWS}", ONCE),
        (f"age at inspection,n,failures{ONCE_ROWS}", ONCE),
        ("inspection time,failed / 10,0 / 20,1", [(0, 20, 0, 1), (10, INF, 0, 1)]),
        (f"year,failures,withdrawals{TABLE_ROWS}", TABLE),
        (f"hours,failed,censored{TABLE_ROWS}", TABLE),
        ("start,deaths,lost / 0,5,2 / 1,7, / 2,4,30", TABLE),
        ("from,to,failures,removed / 0,1,5,2 / 1,2,7,0 / 2,3,4,30", TABLE),
        ("interval,at risk,deaths / 0-1,48,5 / 1-2,41,7 / 2-3,34,4", TABLE),
        ("month,pumps,failures,withdrawn / 1,48,5,2 / 2,41,7,0 / 3,34,4,1", TABLE),
        ("month,cumulative failures,withdrawn / 1,5,2 / 2,12,0 / 3,16,30", TABLE),
        ("hours,count / 0-100,5 / 100+,30", [(0, 100, 0, 5), (100, INF, 0, 30)]),
        (
            "Qty,Shipped on,2025-02-01,2025-03-01,2025-04-01 / 400,2025-01-01,2,5,9"
            " / 550,2025-02-01,,4,6 / 480,2025-03-01,,,3",
            CHART,
        ),
        (
            "Month,Sold,Dec,Jan,Feb,Total / Nov,400,2,5,9,16 / Dec,550,0,4,6,10 / Jan,480,0,0,3,3",
            CHART,
        ),
        (
            "Built,Sold,Jan-25,Feb-25,Mar-25 / Jan-25,400,2,5,9 / Feb-25,550,,4,6 / Mar-25,480,,,3",
            CHART,
        ),
        ("Apr,Mar,Feb,n,Built / 9,5,2,400,Jan / 6,4,,550,Feb / 3,,,480,Mar", CHART),
        ("lot,qty,1,2,3 / A,400,2,5,9 / B,550,4,6, / C,480,3,,", CHART),
        ("Returns / period,qty,2,3,4 / 1,400,2,5,9 / 2,550,,4,6 / 3,480,,,3 / 4,90,,,", CHART),
        ("Monat,Menge,März,April,Mai / Februar,400,2,5,9 / März,550,,4,6 / April,480,,,3", CHART),
    ],
)
def test_lifetimes_that_need_no_option(text, expected):
    assert units(read(load_lifetimes, text)[0]) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"bought,hours,status{ENTRY_ROWS}", ENTERED),
        (f"from,to,status{ENTRY_ROWS}", ENTERED),
        (f"ein,aus,status{ENTRY_ROWS}", ENTERED),
        ("hours,bis / 0,4 / 4,8 / 7,7 / 9,", SPANS),
        ("seit,hours / 0,4 / 4,8 / 7,7", SPANS[:3]),
        ("von,bis / 0,4 / 4,8 / 7,7 / 9,inf", SPANS),
        ("a,b,c / 4,8,2 / 9,inf,3 / 20,30,8", [(4, 8, 2, 1), (9, INF, 3, 1), (20, 30, 8, 1)]),
        ("a,b,T / 4,8,2 / 9,inf,3 / 20,30,8", [(4, 8, 2, 1), (9, INF, 3, 1), (20, 30, 8, 1)]),
        ("lower,upper,hours / 4,8,2 / 9,,3", [(4, 8, 2, 1), (9, INF, 3, 1)]),
        ("hours,heil / 9,20 / 13,", MARKED),
        ("kaputt,heil / 9,20 / 13,", MARKED),
        ("failures,suspensions / 9,20", MARKED[::2]),
        ("time status / 3 9 F / 7 13 F / 8 20 S", MARKED),
        ("hours / 1 120 / 2 340 / 3 560", [(t, t, 0, 1) for t in (120, 340, 560)]),
        ("time,status,k / 90,F,1 / 130,S,4", [(90, 90, 0, 1), (130, INF, 0, 4)]),
        (f"hours,specimens,no. cracked{ONCE_ROWS}", ONCE),
        (f"hours,n,bad{ONCE_ROWS}", ONCE),
        (f"hours,wheels,failed{ONCE_ROWS}", ONCE),
        ("hours,failed,not failed / 10,4,46 / 20,9,61 / 35,12,28", ONCE),
        (f"year,kaputt,weg{TABLE_ROWS}", TABLE),
        (f"Jahr,kaputt,weg{TABLE_ROWS}", TABLE),
        (f"year,failures,weg{TABLE_ROWS}", TABLE),
        (
            "hours,failures,removed / 2,5,1 / 7,1,3",
            [(0, 2, 0, 5), (2, 7, 0, 1), (2, INF, 0, 1), (7, INF, 0, 3)],
        ),
        (
            "installed,watched from,failure date / 2024-01-01,2024-01-11,2024-02-06"
            " / 2024-03-01,2024-02-11,2024-04-20",
            ENTERED[:2],
        ),
    ],
)
def test_the_first_advice_gives_the_right_lifetimes(text, expected):
    with pytest.raises(ValueError, match="--"):
        read(load_lifetimes, text)
    assert units(following_advice(load_lifetimes, text)[0]) == expected


def test_every_offer_gives_the_reading_that_it_describes():
    text = "hours,n,bad / 10,50,4 / 20,40,9 / 30,20,12"
    with pytest.raises(ValueError) as caught:
        read(load_lifetimes, text)
    found = [read(load_lifetimes, text, **options)[1] for options in offers(caught.value)]
    assert [(one.layout, one.failures, one.suspensions) for one in found] == [
        ("life table", 25, 25),
        ("inspections", 25, 85),
        ("lifetimes", 110, 0),
    ]


FLEET = ([12, 40, 25, 90], [0, 0, 1, 1], [100, 150])
FLEET_ROWS = " / A,12,{0} / A,40,{0} / B,25,{1} / B,90,{1}"


@pytest.mark.parametrize(
    ("text", "starts", "refused"),
    [
        *[
            (f"system,time,{name}" + FLEET_ROWS.format(100, 150), None, False)
            for name in ("Beobachtungsende", "last seen", "total hours", "end")
        ],
        ("system,wann,bis" + FLEET_ROWS.format(100, 150), None, False),
        ("system,time,warranty" + FLEET_ROWS.format(100, 150), None, True),
        ("system,time,end,serial" + FLEET_ROWS.format("100,77", "150,78"), None, False),
        ("line,time,cutoff" + FLEET_ROWS.format(100, 150), None, True),
        ("system,gap,until / A,12,100 / A,28, / B,25,150 / B,65,", None, False),
        ("system,time / A,12 / A,40 / A,100+ / B,25 / B,90 / B,150+", None, False),
        ("system,time,start,end" + FLEET_ROWS.format("0,100", "20,150"), [0, 20], False),
        ("system,time,ab,end" + FLEET_ROWS.format("0,100", "20,150"), [0, 20], True),
        (
            "id,tstart,tstop,failed / 1,0,12,1 / 1,12,40,1 / 1,40,100,0 / 2,20,25,1 / 2,90,150,0"
            " / 2,25,90,1",
            [0, 20],
            False,
        ),
    ],
)
def test_the_start_and_the_end_of_each_system(text, starts, refused):
    if refused:
        with pytest.raises(ValueError, match=r"constant within a system|ends of several"):
            read(load_events, text)
    fleet, account = (following_advice if refused else read)(load_events, text)
    assert (fleet.times.tolist(), fleet.system.tolist(), fleet.ends.tolist()) == FLEET
    assert (None if fleet.starts is None else fleet.starts.tolist()) == starts
    assert account.late_entries == bool(starts)


@pytest.mark.parametrize(
    "text",
    [
        "month,failures / 1,14 / 2,0 / 3,7",
        "week,cumulative bugs / 1,14 / 2,14 / 3,21",
        "hours,failures / 0-1,14 / 1-2,0 / 2-3,7",
        "day,n / 0,14 / 1,0 / 2,7",
        "week,Fehler / 1,14 / 2,0 / 3,7",
        "Woche,Fehler / 1,14 / 2,0 / 3,7",
        "time,count / 1,14 / 2,0 / 3,7",
    ],
)
def test_counts_by_period(text):
    counts = following_advice(load_events, text)[0]
    assert np.stack([counts.start, counts.end, counts.counts]).tolist() == [
        [0, 1, 2],
        [1, 2, 3],
        [14, 0, 7],
    ]


@pytest.mark.parametrize(
    ("load", "text", "message"),
    [
        (load_lifetimes, "year;failures;withdrawn / 1;5;2 / 2;4;1.300", "row 3.*ambiguous"),
        (load_lifetimes, "failures,suspensions / n/a,20 / 15,25 / 30,", "row 2.*gap in the list"),
        (load_lifetimes, "time,status,suspensions / 5,F,20.5", "seems to hold suspensions"),
        (load_lifetimes, "hours,n,share failed / 10,50,0.08 / 20,70,0.13", "not every unit failed"),
        (load_lifetimes, "time,upper / 5+,8", "row 2.*not a finite number"),
        (load_lifetimes, "time,status / 9+,F", "disagrees with the time's plus sign"),
        (load_lifetimes, "hours,tested,failed / 10,5,7 / 20,9,2", "row 2.*more than the units"),
        (load_lifetimes, "month,at risk,failures / 1,20,5 / 2,17,3", "row 2.*too few"),
        (load_lifetimes, "hours,count / 1-10,5 / 11-20,3", "row 3.*does not start where"),
        (load_lifetimes, "hours,failed,survivors / 1,2,18 / 2,3,15 / 3,1,14", "run on"),
        (load_lifetimes, "m,n,2025-02,2025-03 / 2025-01,40,,5 / 2025-02,50,,4", "row 2.*write 0"),
        (load_lifetimes, "m,n,Feb,Mar,Apr / Jan,40,2,,5 / Feb,50,,4,1", "row 2.*write 0"),
        (load_lifetimes, "m,n,Feb,Mar,Apr / Jan,4,2,1,5 / Feb,50,,4,1", "row 2.*fewer than"),
        (load_lifetimes, "m,n,Apr,May / Jan,40,2,5 / Feb,50,3,4", "before the chart begins"),
        (load_events, "system,time,event / 1,50,S / 1,50,F / 1,90,E", "row 3.*not after the start"),
        (load_events, "id,start,stop,failed / 1,0,5,1 / 1,8,9,1", "row 3.*span before it"),
        (load_events, "system,gap,entry / 1,5,2 / 1,8,2", "gaps cannot follow a late start"),
        (load_events, "from,to,failures,systems tested / 0,5,3,2 / 5,9,1,4", "further count"),
    ],
)
def test_what_a_layout_refuses(load, text, message):
    with pytest.raises(ValueError, match=message):
        read(load, text)


HARMLESS = {
    "cost": [5000.5, 6100, 7200, 5300],
    "Repair hours": [2, 1, 4, 2],
    "part no": [104, 377, 590, 912],
    "site": [1, 2, 1, 3],
    "Temp (°C)": [85, 105, 125, 85],
    "comment": ["leak", "", "worn seal", "noise"],
    "Kennung": [100234, 100871, 100455, 100111],
    "Ofen": [40, 40, 80, 80],
    "Baujahr": [2015, 2018, 2015, 2021],
    "Luftfeuchte": [31.5, 28.2, 35.9, 30.4],
    "Frequency (Hz)": [50, 60, 50, 60],
    "Nummer": [1, 2, 3, 4],
}


@pytest.mark.parametrize("load", [load_lifetimes, load_events])
@pytest.mark.parametrize("name", HARMLESS)
def test_a_harmless_column_is_named_in_a_warning_and_changes_nothing(load, name):
    rows = zip([100, 340, 560, 790], HARMLESS[name], strict=True)
    text = " / ".join([f"hours,{name}", *itertools.starmap("{},{}".format, rows)])
    data, account = read(load, text)
    assert data.times.tolist() == [100, 340, 560, 790]
    assert account.warnings == [f"did not read column {name!r}"]
    assert not read(load, text, ignore=name)[1].warnings


def test_a_telling_pattern_outweighs_a_name():
    times = np.random.default_rng(0).uniform(10, 900, 40).round()
    text = " / ".join(["hours,reference", *(f"{t},{t + 25}" for t in times)])
    with pytest.raises(ValueError, match="'reference' is never below the time"):
        read(load_lifetimes, text)


def test_a_rare_count_in_a_long_file_is_found():
    rows = [f"{100 + k},1" for k in range(20_000)]
    rows[12_347] = "500,6"
    with pytest.raises(ValueError, match="'k' looks like a count"):
        read(load_lifetimes, " / ".join(["hours,k", *rows]))


def test_advice_to_ignore_keeps_what_is_ignored_already():
    with pytest.raises(ValueError, match="--ignore 'a,b'"):
        read(load_lifetimes, "time,status,a,b / 500,F,3,2 / 700,S,1,5", ignore="a")


def test_groups_of_the_new_layouts():
    text = "g,year,failures,withdrawn\na,1,5,2\nb,1,1,x\na,2,7,9\nc,1,3,4\n"
    groups = load_lifetime_groups(io.StringIO(text), "g", Options())
    ((members, batch),) = groups.batches
    assert (members.tolist(), list(groups.problems)) == ([0, 2], [1])
    assert batch.counts.tolist() == [[5, 2, 7, 9], [3, 4, 0, 0]]
    text = "g,time,event\na,5,F\na,9,E\nb,2,S\nb,4,F\nb,8,E\n"
    (_, plain), (_, late) = load_event_groups(io.StringIO(text), "g", Options()).batches
    assert (plain.end.tolist(), late.starts.tolist(), late.ends.tolist()) == ([9], [[2]], [[8]])


def test_the_warning_and_the_reading_reach_every_output(tmp_path):
    path, page = tmp_path / "lives.csv", tmp_path / "lives.html"
    path.write_text("enter,exit,status,cost\n0,50,F,3.5\n10,36,F,2\n20,81,S,7\n")
    warning, summary = "did not read column", "2 failures, 1 suspension, 2 late entries"
    with pytest.warns(UserWarning, match=f"{warning} 'cost'"):
        br.read_lifetimes(path)
    command = ["fit", str(path), "--model", "exponential", "--no-bayes"]
    shown = CliRunner().invoke(app, [*command, "--report", str(page)]).stdout
    for text in (" ".join(shown.split()), page.read_text()):
        assert warning in text and summary in text
    written = json.loads(CliRunner().invoke(app, [*command, "--json"]).stdout)
    assert written["warnings"] == [f"{warning} 'cost'"]
    assert written["data"]["late_entries"] == 2 and written["data"]["columns"]["entry"] == "enter"
    assert written["mle"]["scale"] == pytest.approx((50 + 26 + 61) / 2)
