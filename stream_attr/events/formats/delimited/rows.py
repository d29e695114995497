"""Where a row of delimited text ends, and what its fields are. This is the definition; kernels.py only goes faster.

Users can write text into a log, so no row may decide how another is read. A file does not say how it quotes, so we
consider several *styles*: doubled quotes, backslashes inside quotes, no quoting, and backslashes without quotes. Only
the settings `quote` and `escape` rule a style out. An earlier row never does.

Each row is parsed in every style that is left. The row *fits* a style if it has the header's number of fields in that
style. The first style also accepts a row that lacks trailing fields which are not read. If two styles that fit disagree
about where the row ends, or where a field that is read lies, the run stops and names the setting that settles it. The
style that wrote the file always fits. So a row that starts in the right place also ends in the right place, and by
induction every row does.

One disagreement is so common that it would stop most files: a quoted line break in the last column. Without quoting,
the row's first line is a whole row too. But a program that does not quote writes a row on every line. So we take the
quoted text for one field, unless its other lines look like rows, in which case the run stops.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

from stream_attr.config.file_format import NONE, FileFormat
from stream_attr.errors import InputError
from stream_attr.events.formats.delimited.directives import OTHER_DIRECTIVE, listed_fields
from stream_attr.events.table import MAX_ROW_BYTES, Rejection, bad_encoding, too_large

DOUBLE, BACKSLASH = "double", "\\"
# A row that runs over lines, and has this many more fields than the header, is put down to stray quotes. Giving up
# on it there keeps parsing linear.
MOST_SURPLUS_FIELDS = 100
# The line with which Excel is told a file's delimiter.
DECLARED_DELIMITER = re.compile(rb'"?sep=([,;\t|])"?[ \t]*(?:\r*\n|\r|\Z)')
_DIGIT = re.compile(rb"\d")


class Style(NamedTuple):
    # Empty for no quoting.
    quote: bytes
    escape: str


def open_styles(settings: FileFormat) -> tuple[Style, ...]:
    quote, escapes = (settings.quote or '"').encode(), [settings.escape] if settings.escape else [DOUBLE, BACKSLASH]
    quoted = [Style(quote, escape) for escape in escapes if settings.quote != NONE]
    bare = [Style(b"", escape if escape == BACKSLASH else NONE) for escape in escapes if settings.quote in (None, NONE)]
    return (*quoted, *bare)


class Field(NamedTuple):
    start: int
    stop: int
    # Without its quotes, and with its escapes still in it.
    text: bytes
    quoted: bool


class Parse(NamedTuple):
    style: Style
    fields: list[Field]
    # Just past the row's last line feed.
    end: int


class Row(NamedTuple):
    end: int
    # The value at each position that is extracted, a rejection, or None for an empty line.
    result: dict[int, str] | Rejection | None


class UnfinishedError(Exception):
    """The row may go on beyond the bytes at hand."""


@cache
def _field_pattern(style: Style, delimiter: bytes) -> re.Pattern[bytes]:
    """Matches a field and what ends it. The group `open` is a field that reaches the end of the data."""
    mark, quote = re.escape(delimiter), style.quote
    if not quote:
        bare = rb"(?:[^%s\n\\]++|\\.)*+" % mark if style.escape == BACKSLASH else rb"[^%s\n]*+" % mark
        return re.compile(rb"(?P<bare>%s)(?:(?P<next>%s)|\n|(?P<open>\Z))" % (bare, mark), re.DOTALL)
    pad = b"" if delimiter == b" " else b" *+"
    inside = {DOUBLE: rb"(?:[^Q]++|QQ)*+", BACKSLASH: rb"(?:[^Q\\]++|\\.)*+", NONE: rb"[^Q]*+"}[style.escape]
    pattern = (
        rb"(?:%sQ(?P<quoted>%s)(?:Q%s(?:\r++(?=\n))?|(?P<open>\Z))|(?!%sQ)(?P<bare>[^%s\n]*+))(?:(?P<next>%s)|\n|\Z)"
    )
    return re.compile((pattern % (pad, inside, pad, pad, mark, mark)).replace(b"Q", quote), re.DOTALL)


def parse_row(data: bytes, start: int, style: Style, delimiter: bytes, most_fields: int) -> Parse | None:
    """None if the row is malformed in this style. `data` ends with a line feed."""
    pattern, fields, at = _field_pattern(style, delimiter), list[Field](), start
    line_end = data.index(b"\n", start)
    while match := pattern.match(data, at):
        if match["open"] is not None:
            raise UnfinishedError
        quoted = match["bare"] is None
        text = match["quoted"] if quoted else match["bare"] if match["next"] else match["bare"].rstrip(b"\r")
        fields.append(Field(at, match.end(), text, quoted))
        at = match.end()
        if not match["next"]:
            return Parse(style, fields, at)
        if len(fields) > most_fields and at > line_end:
            break
    return None


def unescape(field: Field, style: Style, delimiter: bytes) -> bytes:
    """A backslash before any other character stays, which keeps \\N for null."""
    text = field.text.replace(b"\r\n", b"\n")
    if style.escape == BACKSLASH:
        return re.sub(rb"\\([\\\r\n%s])" % re.escape(style.quote + delimiter), rb"\1", text)
    return text.replace(style.quote * 2, style.quote) if field.quoted and style.escape == DOUBLE else text


@dataclass(frozen=True)
class RowGrammar:
    """All that decides how rows are read. It follows from the settings and the header alone."""

    delimiter: bytes
    styles: tuple[Style, ...]
    header: tuple[str, ...]
    # The positions that events are made from, and those to return, which may be more.
    read: frozenset[int]
    extracted: tuple[int, ...]
    # Positions that hold nothing but a time. A line without a digit there is no event.
    times: frozenset[int] = frozenset()
    # With no header and no setting, the delimiter is a guess. A line that fits one of these others stops the run.
    other_delimiters: tuple[bytes, ...] = ()
    # Whether lines end with a carriage return. Those and line feeds then change places before parsing.
    swaps_breaks: bool = False
    # Whether the file's lines may really end with the other of carriage return and line feed.
    doubts_line_end: bool = False

    @cached_property
    def width(self) -> int:
        """The columns up to the last that has a name."""
        return max((position + 1 for position, name in enumerate(self.header) if name.strip()), default=1)

    @cached_property
    def needed(self) -> int:
        """The fewest fields of a row."""
        return self.width if self.other_delimiters else max(self.read, default=0) + 1

    def read_row(self, data: bytes, start: int, line: int, *, final: bool) -> Row:
        """`data` ends with a line feed. Raises UnfinishedError unless it is `final`, and InputError to stop the run."""
        line_end = data.index(b"\n", start) + 1
        if not data[start : line_end - 1].strip(b"\r"):
            return Row(line_end, None)
        parses = self._parses(data, start, final)
        chosen = self._choose(data, start, line_end, parses)
        # Where styles that do not fit disagree, only the first line is given up.
        ends = {parse.end for parse in ([chosen] if chosen else parses)}
        end = ends.pop() if len(ends) == 1 else line_end
        original = data[start : end - 1].rstrip(b"\r")
        if self.doubts_line_end and b"\r" in original.replace(b"\r\n", b""):
            self._check_line_end(original, chosen)
        if end - 1 - start > MAX_ROW_BYTES:
            return Row(end, too_large(line, original))
        if not chosen:
            return Row(end, self._misfit(line, original, parses))
        return Row(end, self._values(chosen, line, original))

    def _parses(self, data: bytes, start: int, final: bool = True, delimiter: bytes = b"") -> list[Parse]:
        found, line = [], data[start : data.index(b"\n", start)]
        # Every style reads a line without quotes and backslashes alike.
        for style in self.styles if BACKSLASH.encode() in line or self.styles[0].quote in line else self.styles[:1]:
            try:
                parse = parse_row(data, start, style, delimiter or self.delimiter, self._most_fields)
            except UnfinishedError:
                if not final:
                    raise
            else:
                found += [parse] if parse else []
        return found

    @cached_property
    def _most_fields(self) -> int:
        return len(self.header) + MOST_SURPLUS_FIELDS

    def _fits(self, parse: Parse) -> bool:
        fields, quote = parse.fields, parse.style.quote
        if parse.style != self.styles[0]:
            return len(fields) == len(self.header) and not any(field.text for field in fields[self.width :])
        if len(fields) >= self.width:
            return not any(field.text.strip() for field in fields[len(self.header) :])
        # A short row with a stray quote is more likely a piece of a row that spans lines.
        return len(fields) >= self.needed and not any(quote and quote in f.text and not f.quoted for f in fields)

    def _choose(self, data: bytes, start: int, line_end: int, parses: list[Parse]) -> Parse | None:
        fitting = [parse for parse in parses if self._fits(parse)]
        for parse in parses:
            rival = next((other for other in parses if other.end != parse.end), None)
            spans_lines = parse.end > line_end and (parse.style.quote or parse in fitting)
            if rival and spans_lines and self._hides_rows(data[start : parse.end - 1].split(b"\n"), parse):
                raise _ambiguous("has a field that runs over lines which look like rows", parse.style, rival.style)
        if any(parse.end > line_end and parse.style.quote for parse in fitting):
            fitting = [parse for parse in fitting if parse.end > line_end or parse.style.quote]
        for other in fitting[1:]:
            if other.end != fitting[0].end or any(other.fields[n][:2] != fitting[0].fields[n][:2] for n in self.read):
                raise _ambiguous("can be cut into fields in two ways", fitting[0].style, other.style)
        return fitting[0] if fitting else None

    def _hides_rows(self, lines: Sequence[bytes], parse: Parse | None) -> bool:
        """Whether any line looks like a row, other than one that only shows the row's own fields."""
        escaped = Style(b"", BACKSLASH)
        if parse and parse.style != escaped and escaped in self.styles and any(s.endswith(b"\\") for s in lines[:-1]):
            # Rows that escape their own line breaks could lie here, and none of their lines would look like one.
            return True
        rows = [number for number, line in enumerate(lines) if self._looks_like_row(line)]
        broken = [n for n, field in enumerate(parse.fields if parse else ()) if re.search(rb"[\r\n]", field.text)]
        if rows == [0] and broken:
            return broken[0] < max(self.read, default=0)
        if rows == [len(lines) - 1] and broken:
            return broken[-1] > min(self.read, default=0) or lines[-1].count(self.delimiter) < len(self.header) - 1
        return bool(rows)

    def _looks_like_row(self, line: bytes) -> bool:
        if line.count(self.delimiter) + 1 < self.needed:
            return False
        for parse in self._parses(line + b"\n", 0):
            texts = [field.text for field in parse.fields]
            if len(texts) >= self.width and not any(text.strip() for text in texts[len(self.header) :]):
                return bool(line.strip(self.delimiter + b" \r"))
            if self._fits(parse) and all(_DIGIT.search(texts[position]) for position in self.times):
                return bool(line.strip(self.delimiter + b" \r"))
        return False

    def _check_line_end(self, original: bytes, chosen: Parse | None) -> None:
        if self._hides_rows(re.split(rb"\r\n|[\r\n]", original), chosen):
            raise InputError(
                "has both kinds of line break, and the text between them looks like rows. Set input.line_end to "
                '"lf" if rows end with a line feed, as on Windows too, or to "cr" if with a carriage return alone.'
            )

    def fits_other_delimiter(self, line: bytes, delimiter: bytes) -> bool:
        parses = self._parses(line + b"\n", 0, delimiter=delimiter)
        return any(
            len(each.fields) >= self.width and not any(field.text.strip() for field in each.fields[len(self.header) :])
            for each in parses
        )

    def _misfit(self, line: int, original: bytes, parses: list[Parse]) -> Rejection:
        if not parses or parses[0].style != self.styles[0]:
            detail = 'a quote is not closed where a field ends; check input.quote and input.escape, which may be "none"'
            return Rejection(line, "bad_quoting", detail, original)
        count = len(parses[0].fields)
        remedy = "quote fields that hold the delimiter" if count > self.width else "check that the row is whole"
        remedy += ", or set input.delimiter" if self.other_delimiters else ""
        return Rejection(
            line, "wrong_field_count", f"{count} fields where the header has {self.width}; {remedy}", original
        )

    def _values(self, parse: Parse, line: int, original: bytes) -> dict[int, str] | Rejection:
        quote, values = self.styles[0].quote, {}
        # Quotes inside a field, as JSON has, are only text. One at its edge may be what is left of quoting.
        texts = (parse.fields[position].text.strip() for position in self.read)
        if quote and not parse.style.quote and any(quote in (text[:1], text[-1:]) for text in texts):
            detail = 'a field that is read has a stray quote; if quotes are plain text here, set input.quote = "none"'
            return Rejection(line, "bad_quoting", detail, original)
        for position in self.extracted:
            text = (
                unescape(parse.fields[position], parse.style, self.delimiter) if position < len(parse.fields) else b""
            )
            try:
                values[position] = text.decode(errors="strict" if position in self.read else "replace")
            except UnicodeDecodeError:
                return bad_encoding(line, original)
        return values

    def is_filler(self, original: bytes) -> bool:
        """Blank rows, `sep=;`, a W3C log's directives, and the header again where files were joined."""
        text = original.removeprefix(b"\xef\xbb\xbf")
        if DECLARED_DELIMITER.fullmatch(text) or OTHER_DIRECTIVE.fullmatch(text) or listed_fields(text) == self.header:
            return True
        names = split_fields(text, self.styles, self.delimiter) if len(text) <= MAX_ROW_BYTES else ["?"]
        return not any(map(str.strip, names)) or list(map(str.strip, names)) == list(map(str.strip, self.header))

    def count_records(self, original: bytes) -> int:
        """Rows that ran together show as lines, or, where they lost their line ends, as fields."""
        lines = sum(line.count(self.delimiter) + 1 >= self.needed for line in original.splitlines())
        return max(1, lines, original.count(self.delimiter) // len(self.header))


def split_fields(text: bytes, styles: Sequence[Style], delimiter: bytes) -> list[str]:
    """The fields in the first style in which the text is one well-formed row."""
    for style in styles:
        try:
            parse = parse_row(text + b"\n", 0, style, delimiter, len(text))
        except UnfinishedError:
            continue
        if parse and parse.end > len(text):
            return [unescape(field, style, delimiter).decode(errors="replace") for field in parse.fields]
    return [text.decode(errors="replace")]


_REMEDIES: Mapping[bool, str] = {
    True: 'Set input.quote to \'"\' if the file puts quotes around fields, or to "none" if quotes are plain text.',
    False: 'Set input.escape to "\\\\" if a backslash escapes the next character, or else to "double" or "none".',
}


def _ambiguous(problem: str, one: Style, other: Style) -> InputError:
    return InputError(f"{problem}, so other users' rows could be misread. {_REMEDIES[one.quote != other.quote]}")
