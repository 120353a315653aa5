"""R's counting form: `start,stop` or `tstart,tstop` with a status. The start is the entry age."""

import re

import numpy as np

from bayesrel_jax.files import patterns
from bayesrel_jax.files import vocabulary as words
from bayesrel_jax.files.layouts import times
from bayesrel_jax.files.layouts.base import Claim
from bayesrel_jax.files.statuses import speaks_of_intervals
from bayesrel_jax.files.table import Table


def recognise(table: Table) -> Claim | None:
    """R's names over spans that all have a length, with nothing to suggest intervals."""
    starts, stops, status = table.spare("start"), table.spare("end"), table.find("status")
    if len(starts) != 1 or len(stops) != 1 or status is None or speaks_of_intervals(table):
        return None
    if any(table.find(role) is not None for role in ("time", "entry")):
        return None
    start, stop = table.glance.numbers(starts[0]), table.glance.numbers(stops[0])
    if start is None or stop is None or not (np.isfinite(stop) & (start < stop)).all():
        return None
    if table.find("count") is not None and patterns.tiles(start, stop):
        return None  # as likely the periods of a life table
    name = words.fold(table.name(stops[0]))
    # R gives `time,time2` both meanings. A suspension with a length is no interval.
    mixed = table.glance.codes(status).any()
    if not (re.search(r"stop", name) or (re.fullmatch(r"time ?2", name) and mixed)):
        return None
    told = table.account.notes if mixed else table.account.warnings
    told.append(
        f"read {table.label(starts[0])} as the age at entry; if it starts the interval that holds "
        f"the failure, give {table.naming('lower', starts[0])}"
    )
    return {"entry": starts[0], "time": stops[0]}


LAYOUT = times.LAYOUT._replace(recognise=recognise)
