"""Paths, standard input, open files and frames into a grid."""

import os
import sys
from pathlib import Path
from typing import Any

from bayesrel_jax.files import limits
from bayesrel_jax.files.account import Account
from bayesrel_jax.files.cells import Grid
from bayesrel_jax.files.objects import frame_grid, is_frame
from bayesrel_jax.files.options import Options, flag
from bayesrel_jax.files.text import text_grid
from bayesrel_jax.files.workbook import workbook_grid

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password: save it as xlsx or CSV",
    b"\x1f\x8b": "compressed: unpack it first",
    b"PAR1": "a Parquet file: load it with pandas or Polars, and pass the frame",
    b"%PDF": "a PDF: save the table as CSV or xlsx",
}


def describe(source: Any) -> str:
    """What to call a source in messages."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fsdecode(source)
    if is_frame(source):
        return "data frame"
    if hasattr(source, "read"):
        name = getattr(source, "name", None)
        return name if isinstance(name, str) else "open file"
    raise TypeError(
        f"expected a path, '-', an open file or a data frame, got {type(source).__name__}"
    )


def load(source: Any, options: Options, account: Account) -> Grid:
    """The cells of `source`. Its content decides its format, whatever its name ends with."""
    if is_frame(source):
        account.format = "frame"
        return frame_grid(source, account)
    if not isinstance(source, str | os.PathLike):
        data = _read(source)
    elif source == "-":
        data = _read(getattr(sys.stdin, "buffer", sys.stdin))
    else:
        size = Path(source).stat().st_size
        limits.check(size, limits.BYTES, "bytes")
        with Path(source).open("rb") as stream:
            data = _read(stream, size)
    if data.startswith(b"PK\x03\x04"):
        return workbook_grid(data, options, account)
    for signature, what in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"this is {what}")
    if options.sheet is not None:
        raise ValueError(f"{flag('sheet')} is for workbooks, and this is text")
    return text_grid(data, options, account)


def _read(stream: Any, expected: int = 0) -> bytes:
    blocks: list[bytes] = []
    size = 0
    while block := stream.read(max(expected - size, 2**24)):
        if isinstance(block, str):  # decoded already: the mark overrides any encoding given
            block = ("\ufeff" * (not blocks) + block).encode(errors="replace")
        blocks.append(block)
        size += len(block)
        limits.check(size, limits.BYTES, "bytes")
    return b"".join(blocks)
