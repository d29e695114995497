"""Reads the start of some logs whose columns are not known yet, through the readers that a run uses."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from stream_attr.config.file_format import NONE, FileFormat
from stream_attr.config.inputs import InputSettings, names_in
from stream_attr.core.arrays import Ints
from stream_attr.drafting import exports, names, top
from stream_attr.drafting.paths import decoded, list_of_records, paths_in
from stream_attr.errors import InputError
from stream_attr.events.formats.delimited.directives import listed_fields
from stream_attr.events.formats.format import Piece
from stream_attr.events.formats.header import MAX_TITLE_ROWS
from stream_attr.events.formats.json.record import OPENS_LIKE_JSON
from stream_attr.events.formats.registry import Source, blaming, read_pieces
from stream_attr.events.sources.listing import Finder
from stream_attr.events.table import MAX_ROW_BYTES, Request, Table, as_text, loose
from stream_attr.events.values.inner_text import values_in
from stream_attr.events.values.text import clean_text

Columns = dict[str, pl.Series]
_MOST_FILES, _MOST_ROWS, _FEW_ROWS = 24, 250_000, 200
_MOST_NAMES, _RECORDS_WALKED = 400, 1000
_LINE = "line"
# Each line of a text as a row of one field.
_AS_LINES = FileFormat(delimiter="\x1f", quote=NONE, escape=NONE, has_timezone=True)
# Tried in turn where a file's quotes or line ends can be read in two ways.
_STRICT_READINGS: tuple[dict[str, str], ...] = (
    {"quote": '"', "escape": "double"},
    {"quote": '"', "escape": "\\"},
    {"quote": NONE, "escape": NONE},
    {"line_end": "lf"},
)
_QUERY = r"^\w+=|\?\w+="
_RARE_EVENT = re.compile(rb"(?i)purchase|order|conver|transaction|revenue")


@dataclass(eq=False)
class Sample:
    """The first rows of one file, or of several that have the same columns."""

    # What a command line would name.
    labels: list[str]
    sources: list[Source]
    # As text, with null for empty.
    columns: Columns
    # What must be set to read the files at all.
    settings: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # The zone that a line above the header states.
    timezone: str | None = None
    doubt_points: bool = False
    # The file that `header` was read from.
    header_file: Path | None = None
    # The columns that are parameters of another column's URLs.
    parameters: set[str] = field(default_factory=set)
    # What a column is called in the files that lack it.
    other_names: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return self.labels[0]

    @property
    def height(self) -> int:
        return max(map(len, self.columns.values()), default=0)

    @cached_property
    def export(self) -> exports.Export | None:
        return exports.recognise(self.columns)

    def resembles(self, other: "Sample") -> bool:
        """JSON records may leave out some keys, so the columns need not be equal."""
        own, others = ({loose(name) for name in each.columns} for each in (self, other))
        return self.settings == other.settings and len(own & others) >= 0.8 * max(len(own), len(others))

    def has_fields_of(self, other: "Sample") -> bool:
        """False if each has a field's column that the other lacks, as when one was renamed."""
        own, others = ({loose(name) for name in each.columns if names.may_be_field(name)} for each in (self, other))
        return own <= others or others <= own or self.export is other.export is not None


def merged(samples: Sequence[Sample]) -> Sample:
    """One sample of all their rows, under the first one's settings."""
    spellings = {loose(name): name for each in reversed(samples) for name in each.columns}
    columns = [{spellings[loose(name)]: column for name, column in each.columns.items()} for each in samples]
    blanks = [pl.repeat(None, each.height, dtype=pl.String, eager=True) for each in samples]
    return replace(
        samples[0],
        labels=list(dict.fromkeys(label for each in samples for label in each.labels)),
        sources=[source for each in samples for source in each.sources],
        parameters={name for each in samples for name in each.parameters},
        other_names={
            name: tuple(dict.fromkeys(other for own in samples for other in own.other_names.get(name, ())))
            for each in samples
            for name in each.other_names
        },
        columns={
            name: pl.concat([own.get(name, blank) for own, blank in zip(columns, blanks, strict=True)])
            for name in dict.fromkeys(name for own in columns for name in own)
        },
    )


def sample_logs(arguments: Sequence[str], finder: Finder) -> list[Sample]:
    """A shell turns a glob into many arguments, and those that differ only in their digits are sampled as one."""
    series: dict[str, list[str]] = {}
    for argument in dict.fromkeys(arguments):
        key = re.sub(r"[0-9a-f-]{8,}|\d+", "", argument) if len(arguments) > _MOST_FILES else argument
        series.setdefault(key, []).append(argument)
    rows = min(_MOST_ROWS, 4 * _MOST_ROWS // len(series) + 1)
    return [
        sample
        for given in series.values()
        for sample in _sample_series(given, [source for each in given for source in finder.find(each)], rows)
    ]


def _sample_series(arguments: list[str], sources: Sequence[Source], most_rows: int) -> list[Sample]:
    """One sample for each shape of file in a folder or a glob. Of many files, some from all over are read."""
    places = np.unique(np.linspace(0, len(sources) - 1, min(len(sources), _MOST_FILES)).round().astype(int))
    groups: list[list[Sample]] = []
    for source in (sources[place] for place in places):
        with blaming(source):
            sample = _sample_file(source, most_rows // len(places) + 1)
        if sample:
            kind = names.kind_named(_file_name(sample))
            alike = (each for each in groups if each[0].resembles(sample) and each[0].has_fields_of(sample))
            if not (group := next((each for each in alike if names.kind_named(_file_name(each[0])) == kind), [])):
                groups.append(group)
            group.append(sample)
    if not groups:
        raise InputError(f"{arguments[0]}: It has no rows to draft from. Name a log that has some.")
    found = [merged(group) for group in groups]
    if len(found) > 1 and len(places) < len(sources):
        found[0].notes.append(
            f"{arguments[0]} has files of several shapes, and the draft saw {len(places)} of {len(sources):,}. The "
            "command below names only those; give each kind a glob of its own."
        )
    return [replace(found[0], labels=arguments, sources=list(sources))] if len(found) == 1 else found


def _file_name(sample: Sample) -> str:
    return sample.label.rpartition("/")[2]


class _Reading(NamedTuple):
    piece: Piece
    table: Table


def _read(
    source: Source, request: Request, settings: dict[str, Any], base: FileFormat | None = None
) -> _Reading | None:
    """The first table with rows, and more if those are few. A table that lacks every requested column shows none."""
    own = {key: value for key, value in settings.items() if key != "header"}
    # A zone that cannot be read stops the trial, which then asks for the setting.
    given = InputSettings(
        header=settings.get("header"), file_format=replace(base or FileFormat(has_timezone=True), **own)
    )
    pieces: Any = read_pieces(source, request, given)
    with closing(pieces):
        readings = (_Reading(piece, piece.parse()) for piece in pieces)
        first = next(
            (each for each in readings if each.table.height or each.table.broken or not each.table.columns), None
        )
        while first and 0 < first.table.height < _FEW_ROWS and (more := _next_if_readable(readings)):
            first = first._replace(table=_joined(first.table, more.table))
        return first


def _next_if_readable(readings: Iterator[_Reading]) -> _Reading | None:
    """An archive's next member may have other columns. The trial reports that."""
    with suppress(InputError):
        return next(readings, None)
    return None


def _joined(first: Table, second: Table) -> Table:
    def originals(rows: Ints) -> list[tuple[int, bytes]]:
        later = second.originals(rows[rows >= first.height] - first.height)
        return first.originals(rows[rows < first.height]) + [(first.lines + line, row) for line, row in later]

    blank = pl.repeat(None, second.height, dtype=pl.String, eager=True)
    return replace(
        first,
        columns={
            name: pl.concat([as_text(column), as_text(second.columns.get(name, blank))])
            for name, column in first.columns.items()
        },
        height=first.height + second.height,
        originals=originals,
        lines=first.lines + second.lines,
        broken=[*first.broken, *(each._replace(line=first.lines + each.line) for each in second.broken)],
    )


def _sample_file(source: Source, most_rows: int) -> Sample | None:
    sample = Sample([source.label], [source], {})
    lines = _read(source, Request((_LINE,)), {"header": (_LINE,)}, _AS_LINES)
    if lines and lines.piece.delimited and _is_mostly_foreign(lines.table):
        sample.settings["encoding"] = "cp1252"
        sample.notes.append(f"{source.label} is not UTF-8. The draft takes it for cp1252; check `encoding`.")
        lines = _read(source, Request((_LINE,)), {"header": (_LINE,), **sample.settings}, _AS_LINES)
    if lines is None:
        return None
    rows = _top_rows(source, lines, sample)
    reading = _read_records(source, sample) if rows is None else _read_table(source, rows, sample)
    if reading is None or not reading.table.columns:
        return None
    if not reading.table.height:
        raise InputError(f"None of its first rows can be read: {reading.table.broken[0].detail}.")
    sample.columns = {name: clean_text(column.head(most_rows)) for name, column in reading.table.columns.items()}
    sample.timezone, sample.doubt_points = reading.table.timezone, reading.table.doubt_points
    if not exports.recognise(sample.columns):
        _add_parameters(sample)
    return sample


def _add_parameters(sample: Sample) -> None:
    """Looks into URLs for a source, and for a user, where no column has one. A referrer is the page before."""
    filled = {name: column for name, column in sample.columns.items() if column.null_count() < len(column)}
    lacking = [usual for usual in (names.PUBLISHERS, names.PERSONS + names.VISITS) if not names.called(filled, usual)]
    for name, column in filled.items() if lacking else ():
        texts = column.filter(column.str.contains(_QUERY) & ~column.str.contains(OPENS_LIKE_JSON))
        if len(texts) and not re.search("(?i)referr?er", name):
            some = texts.gather_every(len(texts) // (10 * _RECORDS_WALKED) + 1)
            keys = dict.fromkeys(key for text in some for key in re.findall(r"(?:^|[?&])([A-Za-z]\w{0,30})=", text))
            for key in (key for usual in lacking for key in names.called(keys, usual)):
                sample.columns[f"{name}.{key}"] = clean_text(values_in(column, key))
                sample.parameters.add(f"{name}.{key}")


def _is_mostly_foreign(lines: Table) -> bool:
    """A few damaged rows in a file of UTF-8 are no other encoding."""
    sound, foreign = lines.columns[_LINE], sum(each.reason == "bad_encoding" for each in lines.broken)
    return foreign > (sound.str.len_bytes() != sound.str.len_chars()).sum()


def _top_rows(source: Source, lines: _Reading, sample: Sample) -> Sequence[top.Row] | None:
    """The cells of the first rows of a text or a sheet. None for a format that names its own columns."""
    if lines.piece.delimited:
        texts = [(line.line, line.original) for line in lines.table.broken[:MAX_TITLE_ROWS]]
        texts += lines.table.originals(np.arange(min(lines.table.height, MAX_TITLE_ROWS)))
        first = [text.decode(errors="replace").rstrip("\r\n") for _, text in sorted(texts)[:MAX_TITLE_ROWS]]
        directives = (text for _, text in sorted(texts) if text.startswith(b"#"))
        if fields := next(filter(None, (listed_fields(text.rstrip()) for text in directives)), None):
            return [fields]
        if re.match(r'\s*[{\[]\s*["{}\]]', "".join(first)):
            return None
        delimiter, rows = top.split_lines([line for line in first if not re.fullmatch(r'"?sep=."?', line)])
        if delimiter in top.RARE_DELIMITERS:
            sample.settings["delimiter"] = delimiter
        return rows
    if list(lines.piece.header or ())[:1] != [_LINE] or not (widest := _read(source, Request(()), {})):
        return None
    numbered = _numbered(len(widest.piece.header or ()))
    sheet = _read(source, Request(numbered), {"header": numbered})
    cells = (sheet.table.columns[name].head(MAX_TITLE_ROWS).fill_null("") for name in numbered) if sheet else ()
    return list(zip(*cells, strict=True))


def _numbered(width: int) -> tuple[str, ...]:
    return tuple(f"column_{number}" for number in range(1, width + 1))


def _read_table(source: Source, rows: Sequence[top.Row], sample: Sample) -> _Reading | None:
    if not any(map(any, rows)):
        return None
    if (header := top.find_header(rows)) is None:
        header = sample.settings["header"] = _invent_header(top.usual_width(rows), sample)
    counts = Counter(loose(name) for name in header)
    # A name that comes twice cannot be asked for.
    unique = tuple(name.strip() for name in header if loose(name) and counts[loose(name)] == 1)
    if not unique:
        return None
    # Rows may stop short of the last columns, if nothing reads those.
    width = min(len(row) for row in rows[rows.index(header) if header in rows else 0 :] if len(row) > len(header) / 2)
    spare = {name.strip() for name in header[width:]}
    request = Request((*unique[:_MOST_NAMES], *source.partition), unique[:_MOST_NAMES])
    reading = _read_strictly(source, request, sample)
    if reading and spare and reading.table.broken:
        request = Request(tuple(name for name in request.names if name not in spare), unique[: min(width, 3)])
        shorter = _read_strictly(source, request, sample)
        reading = shorter if shorter and len(reading.table.broken) > shorter.table.height / 100 else reading
    inner = list(_paths_in_text(reading.table)) if reading else []
    if reading is None or not inner:
        return reading
    wanted = (*reading.table.columns, *inner[:_MOST_NAMES])
    return _read(source, Request(wanted, request.required), sample.settings)


def _invent_header(width: int, sample: Sample) -> tuple[str, ...]:
    data = sample.sources[0].data
    for path in sorted(data.parent.glob("*[Hh]eader*")) if isinstance(data, Path) else ():
        if (
            path.is_file()
            and path.stat().st_size < MAX_ROW_BYTES
            and len(found := names_in(path.read_bytes())) == width
        ):
            sample.header_file = path.absolute()
            sample.notes.append(f"{sample.label} has no header, and the draft takes the one in {path}.")
            return found
    if width == exports.SNOWPLOW_WIDTH:
        sample.settings |= {"quote": NONE, "escape": NONE}
        sample.notes.append(f"{sample.label} has no header. Its {width} columns are named as Snowplow's are.")
        return tuple(exports.SNOWPLOW_COLUMNS.get(place, name) for place, name in enumerate(_numbered(width), 1))
    sample.notes.append(
        f"{sample.label} has no header. `header` calls its columns column_1 to column_{width}, and their meaning is "
        "guessed from their values alone. Check every entry of `columns`."
    )
    return _numbered(width)


def _read_strictly(source: Source, request: Request, sample: Sample) -> _Reading | None:
    """Where the reader asks how fields are quoted, takes the first answer that leaves no row broken."""
    try:
        reading = _read(source, request, sample.settings)
    except InputError as error:
        if re.search(r"input\.(quote|escape|line_end)", str(error)) and (
            strict := _try_styles(source, request, sample)
        ):
            return strict
        raise
    if reading and sum(each.reason == "bad_quoting" for each in reading.table.broken) > reading.table.height / 100:
        return _try_styles(source, request, sample) or reading
    return reading


def _try_styles(source: Source, request: Request, sample: Sample) -> _Reading | None:
    for settings in _STRICT_READINGS:
        with suppress(InputError):
            if (reading := _read(source, request, sample.settings | settings)) and not reading.table.broken:
                sample.settings |= settings
                sample.notes.append(
                    f"the rows of {source.label} can be read in two ways, and the draft picks one with "
                    f"{' and '.join(f'`{key}`' for key in settings)}. Check that against the program that wrote it: "
                    "under the wrong one, a user's text can hide other users' rows."
                )
                return reading
    return None


def _paths_in_text(table: Table) -> Iterator[str]:
    for name, column in table.columns.items():
        texts = column.drop_nulls() if column.dtype == pl.String else pl.Series(dtype=pl.String)
        if len(texts) and texts.str.contains(OPENS_LIKE_JSON).sum() > len(texts) / 2:
            records = [decoded(text) for text in _telling([text.encode() for text in texts])]
            # A path into text that is no JSON would cost its row.
            yield from paths_in(records, name) if records.count(None) <= len(records) / 100 else ()


def _telling(records: list[bytes]) -> list[bytes]:
    """Some records from all over, and some that may be conversions, which are rare and have fields of their own."""
    rare = [record for record in records if _RARE_EVENT.search(record)]
    return [record for some in (records, rare) for record in some[:: len(some) // _RECORDS_WALKED + 1]]


def _read_records(source: Source, sample: Sample) -> _Reading | None:
    first = _read(source, Request(("timestamp",)), sample.settings)
    if first and first.piece.header:
        first = _read(source, Request(tuple(first.piece.header[:_MOST_NAMES])), sample.settings)
    if first is None:
        return None
    # Formats with a schema spell each row out on demand, which is slow, and their first rows show most of it.
    height = first.table.height
    rows = np.arange(0, height, 1 if first.piece.header is None else height // (2 * _RECORDS_WALKED) + 1)
    records = list(map(decoded, _telling([record for _, record in first.table.originals(rows)] if height else [])))
    paths = paths_in(records)
    is_bare = not any(".0." not in path for path in names.called(paths, (*names.PERSONS, *names.VISITS)))
    if is_bare and first.piece.header is None and "records" not in sample.settings:
        inside = list_of_records(records)
        if inside and names.called([path for path in paths if path.startswith(f"{inside}.0.")], names.PERSONS):
            sample.settings["records"] = inside
            return _read_records(source, sample)
    if all(path.startswith(("schema", "payload")) for path in paths):
        paths = [path for path in paths if path.startswith("payload.")]
    listed = [name for name in first.piece.header or () if not any(path.startswith(f"{name}.") for path in paths)]
    wanted = tuple(dict.fromkeys([*paths, *listed, *source.partition]))[:_MOST_NAMES]
    return _read(source, Request(wanted), sample.settings) if wanted else first
