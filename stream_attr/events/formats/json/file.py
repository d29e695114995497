"""JSON as a format: one record a line, or a document.

In JSON Lines a line that is broken costs only itself. A document has no such fence, so a syntax error stops the run.
A file's first line, which is some user's, chooses between the two, so they must find the same records in valid JSON.
For that, lines that belong together are read as a small document wherever they stand. What neither way can take apart
stops the run if other records may lie inside it.
"""

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise

import numpy as np

from stream_attr.core.arrays import Ints
from stream_attr.errors import InputError, excerpt
from stream_attr.events.formats.byte_search import count_sign, line_edges
from stream_attr.events.formats.format import Bundle, Format, OpenFile, Piece, join_texts
from stream_attr.events.formats.json.document import Values, split_document
from stream_attr.events.formats.json.envelopes import Envelopes
from stream_attr.events.formats.json.lines import parse_lines, parse_records
from stream_attr.events.formats.json.outline import plain_containers, values
from stream_attr.events.formats.json.record import decoded, read_record
from stream_attr.events.formats.json.spanning import last_fence, may_continue, may_go_on, spanning_lines
from stream_attr.events.sources import text
from stream_attr.events.table import MAX_ROW_BYTES, Rejection, Request, Table, check_line_count, loose

_SUFFIXES = {"json", "jsonl", "ndjson"}
_OPENING = re.compile(rb'\s*[{\[]\s*["{}\]]')
_FIRST_LINE = re.compile(rb"\s*+([^\n]{0,%d}+)\s*+(.?)" % (MAX_ROW_BYTES + 1), re.DOTALL)
_LIST_OF_OBJECTS = re.compile(rb"\[\s*[{\]]")
_NEIGHBOURS = re.compile(rb"\}[\s,]*+\{")


def _recognises(file: OpenFile) -> bool:
    return not _SUFFIXES.isdisjoint(file.suffixes) or (not file.wanted.header and bool(_OPENING.match(file.head)))


def _is_document(head: bytes) -> bool:
    """Whether the first value runs on past its line, as opposed to JSON Lines that opens with a broken record."""
    match = _FIRST_LINE.match(head)
    assert match
    first, following = match[1].rstrip(), match[2]
    if len(match[1]) > MAX_ROW_BYTES or (first.startswith(b"[") and not following):
        return True
    if first.endswith((b"{", b"[")):
        return first != b"{" or following != b"{"
    if _LIST_OF_OBJECTS.match(first):
        return not plain_containers(first, 0, True)
    if first.startswith(b"{") and not plain_containers(first, 0, False):
        whole = plain_containers(head[:MAX_ROW_BYTES], 0, False)
        return bool(whole) and not isinstance(read_record(0, head[slice(*whole[0])], Request(())), Rejection)
    return False


def _pieces(file: OpenFile) -> Iterator[Piece]:
    reader = _Reader(file)
    chunks, line = file.chunks(), 0
    if not _is_document(file.head):
        blocks, rest = text.line_blocks(chunks), b""
        for block, following in pairwise(chain(blocks, [b""])):
            data = rest + block
            size = last_fence(data, following) if following else len(data)
            if len(rest := data[size:]) > text.MAX_LINE_BYTES:
                chunks = chain([data, following], blocks)
                break
            if block := data[:size]:
                yield Piece(partial(reader.of_lines, block, line), file.progress())
                line += count_sign(block, "\n")
    # What is left is a whole document, or the lines from where they go on without a fence.
    for batch in split_document(chunks, reader.envelopes, line):
        yield Piece(partial(reader.of_document, batch, line), file.progress())


class _Reader:
    def __init__(self, file: OpenFile) -> None:
        self._request = file.wanted.request
        self.envelopes = Envelopes(self._request, file.wanted.settings.records)

    def of_lines(self, block: bytes, first_line: int) -> Table:
        table = parse_lines(block, self._request)
        regrouped = self._regrouped(block, table.broken, first_line) if table.broken else {}
        return self._finished(self._opened(self._expanded(table, regrouped) if regrouped else table), first_line)

    def _regrouped(self, block: bytes, broken: list[Rejection], first_line: int) -> dict[int, list[bytes]]:
        """The records that start on each line which is not one record."""
        found = {each.line: records for each in broken if (records := _split_line(each.original))}
        edges = line_edges(block)
        for lines in spanning_lines(block, edges, (each.line for each in broken)):
            found |= {line: [] for line in lines}
            run = block[edges[lines.start] : edges[lines.stop]]
            for batch in split_document(iter([run]), self.envelopes, first_line + lines.start):
                for line, record in zip(batch.lines.tolist(), batch.records, strict=True):
                    if isinstance(fault := read_record(0, record, Request(())), Rejection):
                        _check_syntax(fault, line)
                    found[line - first_line].append(record)
        return found

    def of_document(self, batch: Values, first_line: int) -> Table:
        """Each record knows its line counted from `first_line`, so the table claims to span none."""
        table = parse_records(batch.records, self._request)
        for each in table.broken:
            _check_syntax(each, batch.lines[each.line])
        if batch.enveloped:
            self.envelopes.note(enveloped=True)
        table = _relocated(table, batch.lines - first_line, 0)
        return self._finished(table if batch.enveloped else self._opened(table), first_line)

    def _opened(self, table: Table) -> Table:
        """The table with each envelope replaced by its records."""
        envelopes = self.envelopes
        if not envelopes.possible:
            return table
        blank = np.ones(table.height, np.bool_)
        for name in () if envelopes.path else self._request.required or self._request.names:
            blank &= table.columns[name].is_null().to_numpy() if table.columns[name].has_nulls() else False
        if not blank.all():
            envelopes.note(enveloped=False)
        suspects = [*table.originals(np.flatnonzero(blank)), *((each.line, each.original) for each in table.broken)]
        lists = [(line, value, envelopes.records_in(value)) for line, value in suspects]
        if not envelopes.path and not any(found for _, _, found in lists):
            return table
        records, refused = table.originals(np.flatnonzero(~blank)), []
        for line, value, found in lists:
            if found:
                records += [(line, value[start:end]) for start, end in found.elements]
            elif envelopes.path:
                detail = f"it is no JSON object with a list at {excerpt(envelopes.path)}; check input.records"
                refused.append(Rejection(line, "wrong_type", detail, value))
            else:
                records.append((line, value))
        if any(found and found.elements for _, _, found in lists):
            envelopes.note(enveloped=True)
        opened = self._parsed(records, table.lines)
        opened.broken += refused
        return opened

    def _expanded(self, table: Table, crowded: dict[int, list[bytes]]) -> Table:
        lines = [*table.originals(np.arange(table.height)), *((each.line, each.original) for each in table.broken)]
        return self._parsed([(n, record) for n, line in lines for record in crowded.get(n, [line])], table.lines)

    def _parsed(self, records: list[tuple[int, bytes]], lines: int) -> Table:
        check_line_count(len(records))
        table = parse_records([record for _, record in records], self._request)
        return _relocated(table, np.array([line for line, _ in records], np.int64), lines)

    def _finished(self, table: Table, first_line: int) -> Table:
        keys = {name.partition(".")[0] for name in self._request.required}
        for line, _, _, original in table.broken if keys else ():
            several = _NEIGHBOURS.search(original) and all(_count_key(key, original) > 1 for key in keys)
            if several and decoded(original) is None:
                raise InputError(
                    f"Line {first_line + line + 1} has several records, and a syntax error hides where one of them "
                    "ends. Repair it, or export one record a line."
                )
        table.is_filler = lambda original: not original.strip()
        if self._request.required:
            table.count_records = partial(_count_key, self._request.required[0].partition(".")[0])
        return table


def _check_syntax(rejection: Rejection, line: int) -> None:
    """In a document, a value that is not JSON may have taken in its neighbours."""
    if rejection.reason == "not_json" and rejection.detail.startswith("not JSON"):
        raise InputError(f"The value on line {line + 1} is {rejection.detail}. Repair it, or export JSON Lines.")


def _split_line(line: bytes) -> list[bytes] | None:
    """The records that stand back to back on a line, or in lists there. What cannot be split stays in one piece."""
    spans, at, in_list, listed = [], 0, False, False
    while True:
        found, at = values(line, at, in_list=in_list)
        spans += found
        if not line.startswith(b"]" if in_list else b"[", at):
            break
        at, in_list, listed = at + 1, not in_list, True
    rest = line[at:].lstrip(b" \t\r,")
    if listed:
        is_split = any(line.startswith(b"{", start) for start, _ in spans) or not (spans or rest or in_list)
    else:
        alone = not line.rstrip().endswith(b",") and not line.lstrip().startswith(b",")
        is_split = len(spans) > 1 or (len(spans) == 1 and (rest.startswith(b"{") if rest else not alone))
    return [*(line[start:end] for start, end in spans), rest] if is_split else None


def _relocated(table: Table, lines: Ints, count: int) -> Table:
    """Gives each record of the table its line in the file."""
    return replace(
        table,
        lines=count,
        broken=[rejection._replace(line=int(lines[rejection.line])) for rejection in table.broken],
        originals=lambda rows: [(int(lines[record]), original) for record, original in table.originals(rows)],
        row_lines=lines[table.starts()],
    )


def _count_key(key: str, original: bytes) -> int:
    """Every record has this key, however it is spelled."""
    spelling = rb"[ _-]*".join(re.escape(letter.encode()) for letter in loose(key))
    return max(1, len(re.findall(rb'"%s"\s*:' % spelling, original, re.IGNORECASE)))


def _bundle_key(file: OpenFile) -> Hashable | None:
    if not file.is_all_head or _is_document(file.head):
        return None
    # No record may begin in one file and end in the next.
    return None if may_continue(file.head) or may_go_on(file.head) else "lines"


def _bundle(files: Sequence[OpenFile]) -> Bundle:
    block, edges = join_texts([file.head for file in files])
    parse = partial(_Reader(files[0]).of_lines, block, 0)
    return Bundle(Piece(parse, 1), parse(), edges)


JSON = Format(_recognises, _pieces, _bundle_key, _bundle)
