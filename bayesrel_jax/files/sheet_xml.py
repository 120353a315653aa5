"""What openpyxl does not tell of a workbook that it reads as a stream, from the file's own XML."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

_MERGE = re.compile(rb"""mergeCell\s[^<>]{0,99}?ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
_HIDDEN_ROW = re.compile(rb"""[<:]row\s[^<>]{0,400}?hidden=["'](?:1|true)["']""")


class SheetFacts(NamedTuple):
    """Facts about one worksheet.

    Attributes:
        merged: The ranges of merged cells, such as "A2:A5".
        hidden_rows: How many rows are hidden, by hand or by a filter.
        unsettled: Whether the workbook says that its stored results may not be calculated.
    """

    merged: list[str]
    hidden_rows: int
    unsettled: bool


def sheet_facts(archive: zipfile.ZipFile, title: str) -> SheetFacts:
    """The facts about the sheet with this title."""
    path = next(
        target for kind, target in _related(archive, "").values() if kind == "officeDocument"
    )
    book = ElementTree.fromstring(archive.read(path))
    sheet = next(one for one in book.iterfind(".//{*}sheet") if one.get("name") == title)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    merged, hidden = [], 0
    for block in _whole_tags(archive, _related(archive, path)[link][1]):
        merged += [span.decode() for span in _MERGE.findall(block)]
        hidden += len(_HIDDEN_ROW.findall(block)) if b"hidden=" in block else 0
    unsettled = any(
        one.get("fullCalcOnLoad") in ("1", "true") or one.get("calcMode") == "manual"
        for one in book.iterfind(".//{*}calcPr")
    )
    return SheetFacts(merged, hidden, unsettled)


def _related(archive: zipfile.ZipFile, part: str) -> dict[str, tuple[str, str]]:
    """By its id, the kind and the path of each part that `part` refers to."""
    folder, name = posixpath.split(part)
    links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
    return {
        link.attrib["Id"]: (
            posixpath.basename(link.attrib["Type"]),
            posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/"),
        )
        for link in links
    }


def _whole_tags(archive: zipfile.ZipFile, path: str) -> Iterator[bytes]:
    """A part in blocks that cut no tag in two."""
    with archive.open(path) as stream:
        rest = b""
        while block := stream.read(2**20):
            whole, mark, tail = (rest + block).rpartition(b">")
            rest = tail[-1000:]
            yield whole + mark
