import io
import math
import re
from html.parser import HTMLParser

import numpy as np
import pytest

from bayesrel_jax.report import html, terminal
from bayesrel_jax.report.document import (
    Caution,
    Document,
    Facts,
    Figure,
    Paragraph,
    Section,
    Table,
    cell_text,
)

ODD = '[bold]pump[/bold] <script>"A"</script> :smile: \x1b[2J\u202e'
SHOWN = '[bold]pump[/bold] <script>"A"</script> :smile: \\x1b[2J\\u202e'
NUMBERS = [123456.0, -1.23456e-07, 0.489753, 98765.4, 3.14159, 2.71828e20]
WIDE = Table(["name", *"abcdef"], [["first", *NUMBERS], ["second", *NUMBERS]])


def report(*blocks, title="Report"):
    return Document(title, [Section(title, blocks)], subtitle=title)


def odd_everywhere():
    table = Table([ODD, "x"], [[ODD, 1.0]], title=ODD, note=ODD)
    return report(Paragraph(ODD), Caution(ODD), Facts([(ODD, ODD)]), table, title=ODD)


def text_of(document, **options):
    stream = io.StringIO()
    terminal.show(document, stream, **options)
    return stream.getvalue()


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text.append(data)


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        (None, ""),
        (True, "yes"),
        (np.int64(12345678), "12345678"),
        (np.array(0.48975274), "0.489753"),
        (13984553.2, "13984553"),
        (2.5e12, "2.5e+12"),
        (-0.0, "0"),
        (math.nan, "n/a"),
        (math.inf, "inf"),
    ],
)
def test_cells(cell, text):
    assert cell_text(cell) == text


def test_a_ragged_table_is_refused():
    with pytest.raises(ValueError, match="row 1 has 1 cells for 2 columns"):
        Table(["a", "b"], [[1, 2], [3]])


def test_the_terminal_shows_any_text_as_text():
    text = text_of(odd_everywhere())
    assert text.count(SHOWN) == 11
    assert "\x1b" not in text


@pytest.mark.parametrize("width", [None, 5, 24, 40])
def test_no_number_is_cut(width):
    text = text_of(report(WIDE), width=width)
    for number in NUMBERS:
        assert text.split().count(cell_text(number)) == 2
    assert (text.count("second") == 1) == (width is None)
    if width in (24, 40):
        assert max(map(len, text.splitlines())) <= width


def test_long_text_wraps_beside_its_numbers():
    text = text_of(report(Table(["x", "why"], [[1.5, "a long reason " * 10]])), width=40)
    assert max(map(len, text.splitlines())) <= 40
    assert text.count("reason") == 10


def test_a_stream_without_unicode_gets_letters_spelled_out():
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    terminal.show(report(Table(["β ± λ"], [["Cramér"]])), stream)
    stream.seek(0)
    assert re.search(r"beta \+/- lambda\n-{15}\nCramer", stream.read())


def test_the_terminal_draws_no_figure():
    figures = Section("Plots", [Figure("unseen", lambda axes: pytest.fail("drawn"))])
    assert text_of(Document("Report", [figures])) == "Report\n"


def test_the_page_shows_any_text_as_text():
    page = Page(html.render(odd_everywhere()))
    assert "".join(page.text).count(SHOWN) == 12
    assert "script" not in [tag for tag, _ in page.tags]


def test_the_page_is_self_contained_and_repeatable():
    document = report(WIDE, Figure(ODD, lambda axes: axes.plot([1, 2])))
    source = html.render(document)
    (image,) = [attrs for _, attrs in Page(source).tags if {"src", "href"} & set(attrs)]
    assert image["src"].startswith("data:image/svg+xml;base64,")
    assert image["alt"] == SHOWN
    assert source == html.render(document)


def test_a_failed_write_keeps_the_earlier_page(tmp_path):
    path = tmp_path / "report.html"
    html.write(report(Paragraph("β first")), path)
    with pytest.raises(ZeroDivisionError):
        html.write(report(Figure("broken", lambda axes: 1 / 0)), path)
    assert "β first" in path.read_text(encoding="utf-8")
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match=r"report\.html"):
        html.write(report(), tmp_path / "absent" / "report.html")
