"""Reads the top of a delimited file: title lines, the header, and from those the layout of every row."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice, takewhile
from typing import NamedTuple

from stream_attr.errors import InputError
from stream_attr.events.formats.delimited.directives import OTHER_DIRECTIVE, W3C_DELIMITERS, listed_fields
from stream_attr.events.formats.delimited.rows import DECLARED_DELIMITER, RowGrammar, Style, open_styles, split_fields
from stream_attr.events.formats.format import Wanted
from stream_attr.events.formats.header import MAX_TITLE_ROWS, Location, locate_columns, required_among
from stream_attr.events.formats.stated_zone import stated_zone
from stream_attr.events.table import MAX_ROW_BYTES, Request

_DELIMITERS = (b",", b"\t", b";", b"|")
_LINE = re.compile(rb"([^\r\n]*+)(\r*+\n|\r|\Z)")
_OPEN_NAME = rb"(?:\A|[,;\t|]) *+Q(?:[^Q]++|QQ)*+\Z"


class Head(NamedTuple):
    layout: RowGrammar
    columns: tuple[tuple[str, Location], ...]
    # The lines before the first row.
    lines: int
    timezone: str | None


class _Candidate(NamedTuple):
    """Text that may be the header."""

    text: bytes
    first_line: int
    last_line: int
    line_end: bytes
    end: int


def read_head(text: bytes, wanted: Wanted) -> tuple[Head, int]:
    """Also says where the first row starts."""
    if _LINE.match(text[: MAX_ROW_BYTES + 1]).end(1) > MAX_ROW_BYTES:  # type: ignore[union-attr]
        raise InputError(f"Line 1 is over the limit of {MAX_ROW_BYTES >> 20} MiB. Check that the file is a log.")
    settings, styles = wanted.settings, open_styles(wanted.settings)
    # Without a header, a first line such as `sep=;` could be the start of some user's row.
    declared = None if wanted.header else DECLARED_DELIMITER.match(text)
    delimiters = [settings.delimiter.encode()] if settings.delimiter else [declared[1]] if declared else _DELIMITERS
    if wanted.header:
        return _given_header(text, wanted, tuple(wanted.header), delimiters), 0
    needed = len(wanted.request.required)
    for number, line in enumerate(takewhile(_is_directive, islice(_LINE.finditer(text), MAX_TITLE_ROWS))):
        # With tabs between its names, the line may be an ordinary header too.
        is_ordinary = required_among(line[1].decode(errors="replace").split("\t"), wanted.request) == needed > 0
        if (fields := listed_fields(line[1])) and not is_ordinary:
            possible = delimiters if settings.delimiter else W3C_DELIMITERS
            return _given_header(text[line.end() :], wanted, fields, possible)._replace(lines=number + 1), line.end()
    found, delimiter, names = _find_header(text, wanted.request, styles, delimiters)
    titles = [line[1].decode(errors="replace") for line in islice(_LINE.finditer(text), found.first_line)]
    swaps = settings.line_end == "cr" if settings.line_end else found.line_end == b"\r"
    # The line feed after a header's carriage return could be the first byte of some user's row.
    doubts = not settings.line_end and len(found.line_end) > 1
    layout, columns = _layout(delimiter, styles, tuple(names), wanted.request, wanted.every_column, (), swaps, doubts)
    zone = stated_zone(titles, has_setting=settings.has_timezone)
    return Head(layout, columns, found.last_line + 1, zone), found.end


def _is_directive(line: re.Match[bytes]) -> bool:
    """Only those at the very top count, since they precede all users' rows."""
    return bool(OTHER_DIRECTIVE.fullmatch(line[1]) or listed_fields(line[1]))


def _given_header(text: bytes, wanted: Wanted, names: tuple[str, ...], delimiters: Sequence[bytes]) -> Head:
    """Without a header, what is not set is guessed. Every row is then checked against the other guesses."""
    settings, styles = wanted.settings, open_styles(wanted.settings)
    lines = [line[1] for line in islice(_LINE.finditer(text), MAX_TITLE_ROWS)]

    def merit(delimiter: bytes) -> int:
        likely = (line for line in lines if len(line) <= MAX_ROW_BYTES and line.count(delimiter) + 1 >= len(names))
        return sum(not any(split_fields(line, styles, delimiter)[len(names) :]) for line in likely)

    delimiter = max(delimiters, key=merit)
    others = () if settings.delimiter or len(names) < 2 else tuple(each for each in delimiters if each != delimiter)
    swaps = settings.line_end == "cr" if settings.line_end else b"\r" in text and b"\n" not in text.rstrip(b"\r\n")
    swaps = swaps and (bool(settings.line_end) or b"\r" in text.rstrip(b"\r\n"))
    located = _layout(
        delimiter, styles, names, wanted.request, wanted.every_column, others, swaps, not settings.line_end
    )
    return Head(*located, 0, None)


def _candidates(text: bytes, quote: bytes) -> Iterator[_Candidate]:
    """Each line, after the run of lines that it starts if it leaves a quote open."""
    for number, line in enumerate(islice(_LINE.finditer(text), MAX_TITLE_ROWS)):
        if quote and line[1].count(quote) % 2:
            later = enumerate(islice(_LINE.finditer(text, line.end()), MAX_TITLE_ROWS), number + 1)
            for last, closing in islice((each for each in later if each[1][1].count(quote) % 2), 1):
                # A name may span lines. Yet a quote inside a name opens nothing, and must not take in a user's row.
                if re.search(_OPEN_NAME.replace(b"Q", quote), line[1]):
                    yield _Candidate(text[line.start() : closing.end(1)], number, last, closing[2], closing.end())
        yield _Candidate(line[1], number, number, line[2], line.end())


def _find_header(
    text: bytes, request: Request, styles: Sequence[Style], delimiters: Sequence[bytes]
) -> tuple[_Candidate, bytes, list[str]]:
    """The first line that has every required column. It precedes all users' rows, so none of them has a say.

    Without such a line, the one that comes nearest is returned, for the error to describe.
    """
    required = request.required
    best: tuple[tuple[int, int], _Candidate, bytes, list[str]] | None = None
    for candidate in _candidates(text, styles[0].quote):
        for delimiter in delimiters if len(candidate.text) <= MAX_ROW_BYTES else ():
            names = _split_names(candidate.text, tuple(styles), delimiter)
            merit = required_among(names, request), sum(map(bool, names))
            if required and merit[0] == len(required):
                return candidate, delimiter, names
            if best is None or merit > best[0]:
                best = merit, candidate, delimiter, names
    assert best
    if required and "\ufffd" in "".join(best[3]):
        raise InputError('The header is not UTF-8. Save the file as UTF-8, or set input.encoding, as in "cp1252".')
    return best[1:]


def _split_names(text: bytes, styles: tuple[Style, ...], delimiter: bytes) -> list[str]:
    if b"\\" in text or b"\n" in text or (styles[0].quote and styles[0].quote in text):
        return split_fields(text, styles, delimiter)
    return text.decode(errors="replace").split(delimiter.decode())


@lru_cache(maxsize=16)
def _layout(
    delimiter: bytes,
    styles: tuple[Style, ...],
    names: tuple[str, ...],
    request: Request,
    every_column: bool,
    other_delimiters: tuple[bytes, ...],
    swaps_breaks: bool,
    doubts_line_end: bool,
) -> tuple[RowGrammar, tuple[tuple[str, Location], ...]]:
    columns = locate_columns(names, request)
    read = frozenset(location.position for location in columns.values())
    as_text = {each.position for name, each in columns.items() if name not in request.times or each.path is not None}
    if every_column:
        columns = {name: Location(n) for n, name in enumerate(names) if name.strip()} | columns
    extracted = tuple(sorted({location.position for location in columns.values()}))
    # Rows that are sent on keep their text.
    times = frozenset() if every_column else read - as_text
    layout = RowGrammar(
        delimiter, styles, names, read, extracted, times, other_delimiters, swaps_breaks, doubts_line_end
    )
    return layout, tuple(columns.items())
