"""CSV and its relatives as a format. It takes any file that no other format recognises."""

import csv
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np

from stream_attr.core.arrays import Ints
from stream_attr.errors import InputError
from stream_attr.events.formats.delimited.blocks import SWAP_BREAKS, frame
from stream_attr.events.formats.delimited.head import Head, read_head
from stream_attr.events.formats.delimited.rows import RowGrammar
from stream_attr.events.formats.format import Bundle, Format, OpenFile, Piece, join_texts
from stream_attr.events.formats.json.embedded import select_columns
from stream_attr.events.sources.text import MAX_LINE_BYTES, line_blocks
from stream_attr.events.table import Request, Table


def _pieces(file: OpenFile) -> Iterator[Piece]:
    head, start = read_head(file.head, file.wanted)
    chunks = file.chunks()
    chunks = chain([next(chunks)[start:]], chunks)
    if head.layout.swaps_breaks:
        chunks = (chunk.translate(SWAP_BREAKS) for chunk in chunks)
    line, skipped, rest = head.lines + 1, head.lines, b""
    # An empty block after the last says that a row which is still open will never close.
    for block in chain(line_blocks(chunks), [b""]):
        if not (data := rest + block):
            break
        framed = frame(head.layout, data, line, final=not block)
        if framed.size:
            yield _piece(head, partial(_table, framed.parse, head, file.wanted.request), skipped, file.progress())
            line, skipped = line + framed.lines, 0
        if len(rest := data[framed.size :]) > MAX_LINE_BYTES:
            raise InputError(
                f"Line {line} opens a field that does not close within {MAX_LINE_BYTES >> 20} MiB. If quotes are plain "
                'text in this file, set input.quote = "none". Otherwise set input.quote and input.escape.'
            )


def _piece(head: Head, parse: Callable[[], Table], skipped: int, progress: float) -> Piece:
    return Piece(parse, progress, skipped, head.layout.header, delimited=True)


def _table(parse: Callable[[], Table], head: Head, request: Request) -> Table:
    table = parse()
    table.timezone, table.glance = head.timezone, partial(_glance, table.originals, head.layout)
    columns = {name: (table.columns[str(position)], path) for name, (position, path) in head.columns}
    return select_columns(table, columns, request)


def _glance(
    originals: Callable[[Ints], list[tuple[int, bytes]]], layout: RowGrammar, name: str, rows: Ints
) -> list[str | None]:
    """Takes the usual quoting for granted, and passes over a row that does not fit it."""

    def cell(original: bytes) -> str | None:
        try:
            fields = next(csv.reader([original.decode(errors="replace")], delimiter=layout.delimiter.decode()))
        except csv.Error:
            return None
        return fields[position] if len(fields) == len(layout.header) else None

    if name not in layout.header:
        return [None] * len(rows)
    position = layout.header.index(name)
    return [cell(original) for _, original in originals(rows)]


def _bundle_key(file: OpenFile) -> Hashable | None:
    head = read_head(file.head, file.wanted)[0]
    return head if file.is_all_head and not head.layout.swaps_breaks else None


def _bundle(files: Sequence[OpenFile]) -> Bundle | None:
    heads = [read_head(file.head, file.wanted) for file in files]
    head = heads[0][0]
    block, edges = join_texts([file.head[start:] for file, (_, start) in zip(files, heads, strict=True)])
    if not block:
        return None
    parse = partial(_table, frame(head.layout, block, 0, final=True).parse, head, files[0].wanted.request)
    table = parse()
    # A quote that one file leaves open must not close in the next. Then that file's first line would start no row.
    starts = np.append(table.starts(), [table.lines, *(rejection.line for rejection in table.broken)])
    return Bundle(_piece(head, parse, head.lines, 1), table, edges) if np.isin(edges, starts).all() else None


DELIMITED = Format(lambda file: True, _pieces, _bundle_key, _bundle)
