"""Each group of a split table is what reading its rows alone would give."""

import io

import jax
import numpy as np
import pytest

import bayesrel_jax as br
from bayesrel_jax.files import batches
from bayesrel_jax.files.options import Options
from bayesrel_jax.files.read import load_event_groups, load_lifetime_groups


def split(load, text, **options):
    """The groups, and each good group's data by name, checked as a constructor would check it."""
    groups = load(io.StringIO(text), "g", Options(**options))
    found = {}
    for members, batch in groups.batches:
        for at, member in enumerate(members):
            found[groups.names[member]] = one = jax.tree.map(lambda leaf, at=at: leaf[at], batch)
            one.__check_init__()
    assert sum(len(members) for members, _ in groups.batches) == len(found)
    assert {*found, *groups.names[list(groups.problems)]} == set(groups.names)
    return groups, found


@pytest.mark.parametrize("column", ["time", "gap"])
def test_events_of_unequal_size_in_any_order(column, monkeypatch):
    monkeypatch.setattr(batches, "_CELLS_A_COMPILATION", 20)
    random = np.random.default_rng(1)
    rows = [(f"g{k}", random.uniform(0, 9)) for k in range(30) for _ in range(1 + k * k // 20)]
    rows = [(*rows[at], "F") for at in random.permutation(len(rows))]
    rows += [(f"g{k}", 10.0, "E") for k in range(0, 33, 2)]

    def text(kept):
        return f"g,{column},event\n" + "".join(f"{g},{t},{e}\n" for g, t, e in kept)

    groups, found = split(load_event_groups, text(rows))
    assert len(groups.batches) > 2 and not groups.problems
    for name, events in found.items():
        times = [time for g, time, event in rows if g == name and event == "F"]
        expected = np.cumsum(times) if column == "gap" else np.sort(times)
        assert events.times[: int(events.count)].tolist() == expected.tolist()
        end = 10 + (sum(times) if column == "gap" else 0) if int(name[1:]) % 2 == 0 else None
        assert events.end == (end and pytest.approx(end, rel=1e-14))


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ("b,oops,F", "row 3, column 'time': 'oops'"),
        ("b,-1,F", "negative"),
        ("b,0,F", "age 0"),
        ("b,1,maybe", "not a known status"),
        ("b,1,E\nb,2,F", "after the end"),
        ("b,1,234,F", "beyond the header"),
        (",1,F", "names no group"),
    ],
)
def test_a_bad_group_spoils_no_other(bad, message):
    groups, found = split(load_event_groups, f"g,time,event\na,2,F\n{bad}\nc,5,F\nA,3,F\n")
    assert list(groups.problems) == [1] and message in groups.problems[1]
    assert (found["a"].times.tolist(), found["c"].times[0]) == ([2, 3], 5)
    assert (groups.account.units, groups.account.failures) == (2, 3)


@pytest.mark.parametrize("load", [load_event_groups, load_lifetime_groups])
def test_every_group_may_be_bad(load):
    groups, found = split(load, "g,time\na,-1\nb,0\n")
    assert (list(groups.problems), found) == ([0, 1], {})


def test_batches_go_through_vmap():
    text = "g,time\na,1\na,4\na,8\nb,2\nb,3\n"
    ((_, batch),) = load_event_groups(io.StringIO(text), "g", Options()).batches
    beta = jax.jit(jax.vmap(lambda events: br.mle(br.PowerLaw, events).model.beta))(batch)
    np.testing.assert_allclose(beta, [3 / np.log(16), 2 / np.log(1.5)], rtol=1e-12)


def test_fleets_and_counts_within_groups():
    text = "g,system,time,event\nx,1,2,F\ny,1,7,F\nx,2,9,E\nz,1,1,F\nz,2,3,F\nz,3,4,F\n"
    _, found = split(load_event_groups, text)
    assert isinstance(found["y"], br.Events)
    assert (found["x"].ends.tolist(), found["x"].failures) == ([2, 9, 0], 1)
    assert (found["z"].times.tolist(), found["z"].system.tolist()) == ([1, 3, 4], [0, 1, 2])
    _, found = split(load_event_groups, "g,end,failures\na,5,1\nb,4,3\na,9,2\n")
    assert (found["a"].start.tolist(), found["b"].counts.tolist()) == ([0, 5], [3, 0])


def test_lifetimes_are_padded_at_count_zero():
    text = "g,lower,upper,count,mode\na,1,2,3,x\nb,4,,2,\nc,3,1,1,y\na,5,5,1,z\n"
    groups, found = split(load_lifetime_groups, text)
    assert (list(groups.problems), groups.account.causes) == ([2], ["x", "z"])
    assert (found["a"].upper.tolist(), found["a"].causes.tolist()) == ([2, 5], [[1, 0], [0, 1]])
    assert (found["b"].counts.tolist(), found["b"].failed.any()) == ([2, 0], False)


def test_splits_that_would_mislead_are_refused():
    with pytest.raises(ValueError, match="cells were merged"):
        split(load_event_groups, "g,time\na,1\n,2\nb,1\n,3\n")
    text = "time,mode\n1,wear\n2,surge\n"
    with pytest.raises(ValueError, match="competing risks"):
        load_lifetime_groups(io.StringIO(text), "mode", Options())
    assert len(load_lifetime_groups(io.StringIO(text), "mode", Options(ignore="mode")).names) == 2
