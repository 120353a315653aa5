"""Limits on size. Each is checked before the work that it bounds."""

ROWS = 20_000_000
COLUMNS = 1_000
CELLS = 200_000_000
BYTES = 2**30  # so that positions in a file fit 32 bits

SHEET_ROWS = 1_048_576  # Excel's own limit
SHEET_CELLS = 20_000_000
UNPACKED_BYTES = 2**29
# Real workbooks shrink 5 to 30 times. Past this ratio, one of any size to speak of is a zip bomb.
PACKING_RATIO = 100


def check(amount: int, limit: int, what: str) -> None:
    """Refuse a table that has more than `limit` of `what`."""
    if amount > limit:
        raise ValueError(f"the table is too large: the limit is {limit:,} {what}")
