"""The layouts of tables, one to a module. The first that recognises a table reads it."""

from bayesrel_jax.files.layouts import (
    counts,
    episodes,
    histories,
    inspections,
    intervals,
    late_entry,
    life_table,
    nevada,
    side_by_side,
    times,
)

LIFETIMES = [
    module.LAYOUT
    for module in (nevada, side_by_side, life_table, inspections, late_entry, intervals, times)
]
EVENTS = [module.LAYOUT for module in (episodes, counts, histories)]
