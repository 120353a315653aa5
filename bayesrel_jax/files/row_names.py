"""A first column that only names the rows. R's `write.table` puts no header over it."""

from bayesrel_jax.files import vocabulary as words
from bayesrel_jax.files.account import Account
from bayesrel_jax.files.cells import Grid, Vector
from bayesrel_jax.files.header import SEARCHED_ROWS, Body, is_index, is_value
from bayesrel_jax.files.options import Options, several


def with_row_names(grid: Grid, body: Body, options: Options, account: Account) -> Body:
    """`body`, with its names moved over their own columns if the header starts one too early."""
    names, top = body.names, body.rows[:SEARCHED_ROWS]
    texts = grid.column(0, top).texts()
    if any(names[1:]) and words.fold(names[0]) in ("", "unnamed 0") and is_index(texts):
        return body._replace(row_names=True)
    if account.format != "text" or not may_have_row_names(grid, names, body.rows):
        return body
    asked = "1" in map(str, several(options.ignore))
    # Unquoted, and between commas, "1,234" is likelier one number that has been split.
    numbered = is_index(texts, 1) and len(texts) > 2 and account.delimiter in (" ", "\t")
    quoted = [_is_quoted(grid, at, top) for at in range(grid.width)]
    as_in_r = quoted[0] and (is_index(texts, 1) or not all(quoted))
    if not (asked or numbered or as_in_r):
        return body
    account.notes.append("the first column has no header, and names the rows")
    units = body.units and ["", *body.units[:-1]]
    return Body(["", *names[:-1]], body.rows, units, row_names=True)


def may_have_row_names(grid: Grid, names: list[str], rows: Vector) -> bool:
    """Whether the header is one cell short, and would make sense one column to the right."""
    if names[-1] or not all(names[:-1]) or grid.width < 2:
        return False
    top = rows[:SEARCHED_ROWS]
    first, last = (grid.column(at, top).texts() for at in (0, grid.width - 1))
    if not all(first) or len(set(first)) < len(first) or 2 * sum(map(bool, last)) <= len(last):
        return False
    timed = [at for at, name in enumerate(names) if words.role_of(name) in words.TIME_ROLES]
    return all(any(map(is_value, grid.column(at + 1, top).texts())) for at in timed)


def _is_quoted(grid: Grid, index: int, rows: Vector) -> bool:
    cells = grid.column(index, rows)
    return all(cells.buffer[start - 1] == ord('"') for start in cells.start)
