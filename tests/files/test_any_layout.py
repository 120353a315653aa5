"""Random data in any layout, under any names, come back the same or are refused."""

import collections
import io
import string

import numpy as np
import pytest

import bayesrel_jax as br
from bayesrel_jax.files.options import Options
from bayesrel_jax.files.read import load_events, load_lifetimes

INF = np.inf
DRAWS = 60


def draw_lives(random):
    size = random.integers(6, 40)
    scale = 10 ** random.uniform(2, 4)
    times = np.ceil(scale * random.weibull(random.uniform(1, 4), size)) + 2
    failed = random.random(size) < 0.7
    failed[:3] = True, False, True
    return times, failed


def letters(failed):
    return np.where(failed, "F", "S")


def lifetimes(lower, upper, entry=0, counts=1):
    """The units of each (lower, upper, entry). A suspension's upper end is infinite."""
    totals = collections.Counter()
    for *key, count in np.broadcast(lower, upper, entry, counts):
        totals[tuple(map(float, key))] += count
    return +totals


def with_counts(random):
    times, failed = draw_lives(random)
    counts = random.integers(1, 9, len(times))
    counts[:2] = 1, 7
    columns = {"hours": times, "status": letters(failed), "count": counts}
    return columns, lifetimes(times, np.where(failed, times, INF), counts=counts)


def with_plus_signs(random):
    times, failed = draw_lives(random)
    cells = [f"{time:.0f}{'' if dead else '+'}" for time, dead in zip(times, failed, strict=True)]
    return {"hours": cells}, lifetimes(times, np.where(failed, times, INF))


def with_late_entry(random):
    times, failed = draw_lives(random)
    entry = np.floor(times * random.uniform(0, 0.8, len(times)))
    columns = {"tstart": entry, "tstop": times, "status": letters(failed)}
    return columns, lifetimes(times, np.where(failed, times, INF), entry)


def as_intervals(random):
    lower, failed = draw_lives(random)
    upper = np.where(failed, np.ceil(lower * random.uniform(1.05, 1.8, len(lower))), INF)
    entry = np.floor(lower * random.uniform(0, 0.8, len(lower)))
    columns = {"lower": lower, "upper": np.where(failed, upper, random.choice([np.nan, INF]))}
    if random.random() < 0.5:
        return columns, lifetimes(lower, upper)
    return columns | {"entry": entry}, lifetimes(lower, upper, entry)


def side_by_side(random):
    times, failed = draw_lives(random)
    failed[-1] ^= 2 * failed.sum() == len(failed)
    longest = max(failed.sum(), (~failed).sum())
    first, second = (np.r_[times[k], [np.nan] * (longest - k.sum())] for k in (failed, ~failed))
    return {"failures": first, "suspensions": second}, lifetimes(
        times, np.where(failed, times, INF)
    )


def inspected_once(random):
    ages = np.unique(draw_lives(random)[0])[:8]
    units = random.integers(10, 80, len(ages))
    found = np.maximum(random.binomial(units, 0.6 * ages / ages.max()), 2)
    expected = lifetimes(0, ages, counts=found) + lifetimes(ages, INF, counts=units - found)
    return {"hours": ages, "inspected": units, "failed": found}, expected


def as_life_table(random):
    ends = np.arange(1, random.integers(5, 12))
    failures, withdrawn = random.poisson(6, (2, len(ends))) + np.array([[1], [0]])
    withdrawn[-1] += 30
    expected = lifetimes(ends - 1, ends, counts=failures) + lifetimes(ends, INF, counts=withdrawn)
    return {"month": ends, "failures": failures, "withdrawals": withdrawn}, expected


def as_nevada_chart(random):
    size = random.integers(3, 9)
    shipped, ages = (
        random.integers(300, 900, size),
        np.arange(1, size + 1) - np.arange(size)[:, None],
    )
    returns = np.where(ages > 0, random.poisson(4, ages.shape), np.nan)
    columns = {"shipped in": [f"2025-{k + 1:02}" for k in range(size)], "shipped": shipped}
    columns |= {f"2025-{k + 2:02}": returns[:, k] for k in range(size)}
    expected = lifetimes(ages[ages > 0] - 1, ages[ages > 0], counts=returns[ages > 0])
    return columns, expected + lifetimes(ages[:, -1], INF, counts=shipped - np.nansum(returns, 1))


def as_fleet(random):
    size, late = random.integers(2, 6), random.random() < 0.5
    ends = np.round(random.uniform(500, 2000, size))
    starts = np.round(ends * random.uniform(0, 0.5, size)) * late
    system = np.repeat(np.arange(size), random.integers(2, 7, size))
    times = np.ceil(random.uniform(starts[system], ends[system] - 1))
    times = times[np.lexsort((times, system))]
    columns = {"system": [f"P{k}" for k in system], "time": times, "observed until": ends[system]}
    expected = collections.Counter(zip(times, starts[system], ends[system], strict=True))
    return columns | ({"entry": starts[system]} if late else {}), expected


def by_period(random):
    ends = np.arange(1.0, random.integers(5, 15))
    counts = random.poisson(20 / np.sqrt(ends)) + 1
    expected = collections.Counter(dict(zip(zip(ends - 1, ends, strict=True), counts, strict=True)))
    return {"week": ends, "failures": counts}, expected


def contents(data):
    """What was read, in the form that the writers above expect."""
    if isinstance(data, br.Lifetimes):
        upper = np.where(data.failed, data.times if data.upper is None else data.upper, INF)
        return lifetimes(data.times, upper, 0 if data.entry is None else data.entry, data.counts)
    if isinstance(data, br.GroupedEvents):
        spans = zip(data.start, data.end, strict=True)
        return collections.Counter(dict(zip(spans, data.counts, strict=True)))
    if isinstance(data, br.Events):
        return collections.Counter((time, 0, float(data.observed_until)) for time in data.times)
    starts = np.zeros(len(data.ends)) if data.starts is None else data.starts
    rows = zip(data.times, starts[data.system], data.ends[data.system], strict=True)
    return collections.Counter(rows)


def harmless(random, size):
    columns = {
        "cost": np.round(10 ** random.uniform(1, 5) * random.uniform(1, 3, size), 2),
        "comment": random.choice(["leak", "worn seal", "", "noisy bearing"], size),
        "tag no": random.integers(10**5, 10**6, size),
        "site": random.integers(1, 5, size),
        "temperature": random.choice([40, 85, 125], size),
    }
    return {name: values for name, values in columns.items() if random.random() < 0.3}


def written(columns):
    def text(value):
        return value if isinstance(value, str) else "" if np.isnan(value) else f"{value:.10g}"

    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return "\n".join(",".join(map(text, row)) for row in rows)


LIVES = [with_counts, with_plus_signs, with_late_entry, as_intervals, side_by_side]
LIVES += [inspected_once, as_life_table, as_nevada_chart]


@pytest.mark.parametrize("write", [*LIVES, as_fleet, by_period], ids=lambda write: write.__name__)
@pytest.mark.parametrize("renamed", [False, True], ids=["usual names", "random names"])
def test_the_same_data_or_a_refusal(write, renamed):
    load = load_lifetimes if write in LIVES else load_events
    for seed in range(DRAWS):
        random = np.random.default_rng(seed)
        columns, expected = write(random)
        extra = harmless(random, len(next(iter(columns.values()))))
        if renamed:
            # Nothing in the values of a system's name could show what it is, so it keeps its own.
            names = ["".join(random.choice(list(string.ascii_lowercase), 6)) for _ in columns]
            names = [
                new if random.random() < 0.5 and old != "system" else old
                for old, new in zip(columns, names, strict=True)
            ]
            columns = dict(zip(names, columns.values(), strict=True))
        text = written(extra | columns if random.random() < 0.5 else columns | extra)
        try:
            data, account = load(io.StringIO(text), Options())
        except ValueError as error:
            assert renamed, f"{error}\n{text}"
            continue
        assert contents(data) == expected, text
        assert all(repr(name) in " ".join(account.warnings) for name in extra), text
