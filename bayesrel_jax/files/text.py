"""Delimited text into a grid: the encoding, the delimiter, and the cells, all in array steps."""

import codecs
import functools
import re

import numpy as np

from bayesrel_jax.files import limits
from bayesrel_jax.files.account import Account
from bayesrel_jax.files.cells import PADDING, Cells, Grid, Vector
from bayesrel_jax.files.header import is_index, is_value
from bayesrel_jax.files.numbers import is_number
from bayesrel_jax.files.options import Options, flag, quote
from bayesrel_jax.files.threads import in_pieces
from bayesrel_jax.files.vocabulary import STATUSES, fold, role_of

_MARKS = (  # UTF-32 first, as its mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950, 850, 866)]
_CODE_PAGES += ["gb18030", "mac_roman"]
_LOOK_ALIKES = {
    **dict.fromkeys("\u00a0\u2009\u202f\u3000", " "),
    **dict.fromkeys("\ufeff\u200b", ""),
    **dict(zip("−．０１２３４５６７８９", "-.0123456789", strict=True)),
}
_SAMPLE = 2**16  # bytes that decide the encoding and the delimiter
_BLOCK = 2**19  # bytes scanned at a time
_NEWLINE, _QUOTE, _SPACE, _TAB = b'\n" \t'


def text_grid(data: bytes, options: Options, account: Account) -> Grid:
    """Split the bytes of a text file into cells."""
    data = _to_utf8(data, options.encoding, account)
    if b"\0" in data:
        raise ValueError(f"this is not a text file or a workbook, or it needs {flag('encoding')}")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")  # the end-of-file mark of DOS
    if not data.isascii():
        for look_alike, plain in _LOOK_ALIKES.items():
            data = data.replace(look_alike.encode(), plain.encode())
    limits.check(len(data), limits.BYTES, "bytes")
    if len(data) > limits.ROWS:
        limits.check(_count(data, _NEWLINE), limits.ROWS, "rows")
    hint = re.match(rb'"?sep=([,;|\t])"?[,;\t]*\n', data[:100], re.I)
    delimiter = options.delimiter or (hint[1].decode() if hint else _sniff(data, options))
    account.delimiter = delimiter
    if (
        delimiter is None and b'""' in data and (hole := re.search(rb'\d\n""\n', data))
    ):  # as pandas writes NaN
        row = data.count(b"\n", 0, hole.end())
        account.warnings.append(f"left out row {row}, which is blank but may be a missing value")
    if delimiter == " ":
        data, delimiter = _spaces_to_tabs(data), "\t"
    if delimiter and options.time_column is None and data.count(b"\n", 0, _SAMPLE) <= 1:
        values = data.decode().strip().split(delimiter)
        # Three numbers may be a row of a table; more, on the only line, are a list.
        if len(values) > 3 and all(is_number(value.strip().removesuffix("+")) for value in values):
            account.notes.append("read the one line as a list of times")
            data, delimiter = "\n".join(values).encode(), None
    return _split(data, ord(delimiter or "\n"))


def _to_utf8(data: bytes, given: str | None, account: Account) -> bytes:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), given)
    if encoding is None:
        even, odd = data[:_SAMPLE:2], data[1:_SAMPLE:2]
        if 2 * max(even.count(0), odd.count(0)) > len(even):  # ASCII in UTF-16 is half zeros
            encoding = "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    account.encoding = encoding or "utf-8"
    if encoding is None and (data.isascii() or b"\0" in data):
        return data
    try:
        return data.decode(account.encoding).encode()
    except LookupError:
        raise ValueError(f"{flag('encoding', given)} is not a known text encoding") from None
    except UnicodeError as error:
        at = getattr(error, "start", 0)
        if encoding is None and (mended := _mend_utf8(data)):
            account.encoding_guessed = True
            account.notes.append("read a few bytes that are not UTF-8 as Latin-1")
            return mended
        if encoding is None and (guess := _guess_code_page(data, at)):
            account.encoding, account.encoding_guessed = guess, True
            account.notes.append(
                f"the encoding is a guess; if names look wrong, give {flag('encoding')}"
            )
            return data.decode(guess).encode()
        row = data[:at].decode(account.encoding, "replace").count("\n") + 1
        raise ValueError(
            f"row {row} is not valid {account.encoding}: give {flag('encoding')}"
        ) from None


def _mend_utf8(data: bytes) -> bytes | None:
    """Text that is UTF-8 but for a few bytes, as after an edit in an older program."""
    text = data.decode(errors="surrogateescape")
    foreign = len(text) - len(text.encode("ascii", "ignore"))
    stray = len(data) - len(text.encode(errors="ignore"))
    if 4 * stray > foreign:  # a legacy code page also forms valid sequences by chance
        return None
    return text.translate({0xDC00 + byte: byte for byte in range(128, 256)}).encode()


def _guess_code_page(data: bytes, first_bad: int) -> str | None:
    from charset_normalizer import from_bytes

    begin = max(data.rfind(b"\n", 0, first_bad), 0)
    lines = data[begin : begin + _SAMPLE].splitlines()
    sample = b"\n".join(line for line in lines if not line.isascii())
    guesses = [match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)]
    # A few accents among ASCII letters are too little for statistics, and are most often Western.
    western = not re.search(rb"[\x80-\xff]{3}", sample)
    for guess in ["cp1252"] * western + guesses + ["cp1252", "latin-1"]:
        try:
            data.decode(guess)
        except UnicodeError:
            continue
        return guess
    return None


def _sniff(data: bytes, options: Options) -> str | None:
    """The delimiter that yields the most cells with a meaning, or None for a single column."""
    lines = data[:_SAMPLE].decode(errors="ignore").split("\n")
    lines = lines[options.skip_rows : -1 if len(data) > _SAMPLE and len(lines) > 1 else None]
    lines = [line for line in lines if line.strip()][:100]
    lines = [line for line in lines if not re.match(r"\s*#\D", line)] or lines

    def split(line: str, mark: str) -> list[str]:
        cells = re.findall(rf'\s*"[^"]*"|[^{mark}]+', line[:2000])
        return [cell.strip().strip('"').strip() for cell in cells]

    @functools.cache
    def means(cell: str) -> bool:
        return bool(is_value(cell) or fold(cell) in STATUSES or role_of(cell))

    def score(mark: str) -> int:
        rows = (split(line, mark) for line in lines if mark in re.sub('"[^"]*"', "", line))
        return sum(means(cell) for row in rows for cell in row[:20])

    scores = {mark: score(mark) for mark in "\t;|,"}
    best = max(scores, key=lambda mark: scores[mark])
    bare = [line.strip().strip('"') for line in lines]
    valued = [at for at, line in enumerate(bare) if is_value(line)]
    numeric = sum(line[:1].isdigit() or is_value(line) for line in bare)
    if not scores[best]:
        best = " "
    if 2 * len(valued) <= max(numeric, len(lines) // 2) or best not in ", ":
        return best if best != " " or 2 * score(" ") > len(lines) else None
    # Most lines are one value as they stand. But "12,5" is also two, and so is "1 250".
    marked = [bare[at] for at in valued if best in lines[at].strip() and '"' not in lines[at]]
    marked = [line for line in marked if all(map(is_value, line.split(best)))]
    if not marked or best == options.decimal:
        return None
    above = lines[valued[0] - 1] if valued[0] else ""
    numbered = is_index([bare[at].split(best)[0] for at in valued], 1) and len(marked) == len(
        valued
    )
    if (
        best == " "
        and options.decimal is None
        and numbered
        and len(marked) > 2
        and " " not in above.strip()
    ):
        raise ValueError(
            f"{quote(marked[0])} may be a row's number and its time, or one number: give "
            f"{flag('delimiter', 'space')} for the first; or {flag('decimal', 'point')} for the "
            "second"
        )
    names = above.split(",") if best == "," and '"' not in above else split(above, best)
    if len(names) > 1 and (best == "," or not role_of(above)):
        unit_follows = role_of(above) == "time" and all(role_of(n) == "time" for n in names)
        if not (unit_follows and re.search(r", ", above)):  # not one name, as "Time, h" is
            return best
    if options.decimal is None and len(marked) == len(valued):
        if options.time_column is not None and not above:
            return best
        if not role_of(above) or all(line[-2:] in (",0", ",1") for line in marked):
            raise ValueError(
                f"{quote(marked[0])} may be one number or two columns: add a header, or give "
                f"{flag('decimal', 'comma')} or {flag('decimal', 'point')} for one number, or "
                f"{flag('delimiter', 'space' if best == ' ' else best)} for two"
            )
    if options.decimal == "." and not all(re.search(r"[, ]\d{3}(\D|$)", line) for line in marked):
        return best
    return None


def _spaces_to_tabs(data: bytes) -> bytes:
    """Columns aligned with spaces, as tab-separated text."""
    if b'"' in data:
        return re.sub(rb'(?m)("[^"\n]*")|^ +| +$|( +)', lambda m: m[1] or b"\t" * bool(m[2]), data)
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    return data.replace(b"\n ", b"\n").lstrip(b" ").replace(b" ", b"\t")


def _count(data: bytes, byte: int) -> int:
    """`data.count(byte)`, several times as fast."""
    array = np.frombuffer(data, np.uint8)
    return sum(in_pieces(lambda at: int(np.count_nonzero(array[at] == byte)), len(array), _BLOCK))


def _positions(array: Vector, one: int, other: int) -> tuple[Vector, Vector]:
    """Where either byte is, and whether each is the `other`."""

    def scan(span: slice) -> tuple[Vector, Vector]:
        block = array[span]
        at = np.flatnonzero((block == one) | (block == other))
        return np.add(at, span.start, dtype=np.int32, casting="unsafe"), block.take(at) == other

    found, others = zip(*in_pieces(scan, len(array), _BLOCK), strict=True)
    return np.concatenate(found), np.concatenate(others)


def _quotes(data: bytes, array: Vector, delimiter: int) -> Vector:
    """The positions of the quotes that open and close cells, in pairs."""
    quotes, _ = _positions(array, _QUOTE, _QUOTE)
    edges = [delimiter, _NEWLINE, _QUOTE, 0]
    before, after = array[quotes[::2] - 1], array[quotes[1::2] + 1]
    if len(quotes) % 2 == 0 and np.isin(before, edges).all() and np.isin(after, edges).all():
        return quotes
    # Some quote is padded with spaces, or is plain text as in 5" pipe.
    edge = re.escape(bytes([delimiter])) + b"\n"
    cell = rb'(?<![^%b]) *+("(?:[^"]|"")*+") *+(?=[%b])' % (edge, edge)
    spans = (at for m in re.finditer(cell, data) for at in (m.start(1), m.end(1) - 1))
    return np.fromiter(spans, np.int32)


def _split(data: bytes, delimiter: int) -> Grid:
    if len(data) > limits.CELLS:
        limits.check(_count(data, delimiter), limits.CELLS, "cells")
    data += b"" if data.endswith(b"\n") else b"\n"
    data += PADDING[len(data) :]
    array = np.frombuffer(data, np.uint8)
    stops, ends_row = _positions(array, delimiter, _NEWLINE)
    quoted = b'"' in data
    if quoted:
        quotes = _quotes(data, array, delimiter)
        inside = np.concatenate(
            [np.searchsorted(quotes, part) % 2 == 1 for part in np.array_split(stops, 16)]
        )
        _refuse_swallowed_rows(data, array, quotes, stops[inside], delimiter)
        stops, ends_row = stops[~inside], ends_row[~inside]
    last = np.flatnonzero(ends_row).astype(np.int32)  # each row's last cell
    widths = np.diff(last, prepend=np.int32(-1))
    limits.check(int(widths.max()), limits.COLUMNS, "columns")
    limits.check(int(widths.max()) * len(last), 5 * limits.CELLS, "rows times columns")
    first = last - widths + 1
    stops = np.concatenate([np.array([-1], np.int32), stops])
    padded = b" " in data or (delimiter != _TAB and b"\t" in data)

    def column(index: int, rows: Vector) -> Cells:
        span = slice(rows[0], rows[-1] + 1) if len(rows) else slice(0)
        run = widths[span]
        if 0 < len(rows) == len(run) and index < run[0] == run.min() == run.max():
            cells = slice(first[rows[0]] + index, last[rows[-1]] + 1, run[0])  # the usual case
            start, stop = stops[cells] + 1, stops[1:][cells]
            stop = stop.copy() if padded or quoted else stop
        else:
            cell = np.minimum(first[rows] + index, last[rows])
            start = stops[cell] + 1
            stop = np.where(widths[rows] > index, stops[cell + 1], start)
        if padded:
            _trim(array, start, stop)
        if quoted:
            wrapped = (stop - start > 1) & (array[start] == _QUOTE) & (array[stop - 1] == _QUOTE)
            start += wrapped
            stop -= wrapped
            if padded:
                _trim(array, start, stop)
        return Cells(data, start, stop - start)

    return Grid(len(last), int(widths.max()), column)


def _refuse_swallowed_rows(
    data: bytes, array: Vector, quotes: Vector, hidden: Vector, delimiter: int
) -> None:
    """Refuse two stray quotes, such as ditto marks, that would fold rows into one cell."""
    breaks = hidden[array[hidden] == _NEWLINE]
    mark = bytes([delimiter])
    for pair in np.unique(np.searchsorted(quotes, breaks)):
        opening, closing = quotes[pair - 1], quotes[pair]
        before = data[data.rfind(b"\n", 0, opening) + 1 : opening].split(mark)[:-1]
        following = data[opening:closing].split(b"\n")[1].split(mark)
        pattern = [is_value(cell.decode().strip()) for cell in before]
        echo = [is_value(cell.decode().strip()) for cell in following]
        if (any(pattern) and echo[: len(pattern)] == pattern and len(echo) > len(pattern)) or (
            not before and any(echo[1:])
        ):
            row = data.count(b"\n", 0, opening) + 1
            raise ValueError(f"row {row}: a quote opens here, and takes in the next row as text")


def _trim(array: Vector, start: Vector, stop: Vector) -> None:
    """Move the edges of cells inward past spaces, in place."""
    for edge, look, step in ((start, 0, 1), (stop, -1, -1)):
        found = array[edge + look]
        active = np.flatnonzero(((found == _SPACE) | (found == _TAB)) & (start < stop))
        for _ in range(1000):  # more padding than any fixed-width table has
            if not active.size:
                break
            edge[active] += step
            found = array[edge[active] + look]
            active = active[((found == _SPACE) | (found == _TAB)) & (start[active] < stop[active])]
