"""The parts of a workbook's ZIP archive: which sheets there are, and their XML a few megabytes at a time."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple
from xml.etree import ElementTree

import polars as pl

from stream_attr.errors import InputError
from stream_attr.events.sources.text import MAX_LINE_BYTES, as_utf8

# A sheet is streamed, but the shared texts and the styles are held.
MAX_SHEET_BYTES, MAX_HELD_BYTES = 1 << 30, 128 << 20
MAX_SHEETS = 10_000
CHUNK_BYTES = 4 << 20
WORKBOOK_PART = "xl/workbook.xml"
# Most sheets are only opened for their header.
_FIRST_CHUNK_BYTES = 64 << 10
_NO_MARKUP = re.compile(
    rb"<(?:!\[CDATA\[(?P<text>.*?)\]\]>|!--.*?-->|\?.*?\?>|(?P<open>(?:!\[CDATA\[|!--|\?).*))", re.S
)
_PREFIX = r"<(/?)[^ \t\r\n<>]*:"
# The elements that we look for. calamine knows the others under any prefix.
_MAY_BE_PREFIXED = re.compile(rb":(?:c|row|v|f|t|r|is|si|sst|sheetData|xf|cellXfs|numFmts?)[\s/>]")


class Sheet(NamedTuple):
    name: str
    is_visible: bool
    part: str


class Package:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        links = list(self._tree("xl/_rels/workbook.xml.rels"))
        parts = {
            link.get("Id"): (link.get("Type", "").rpartition("/")[2], _part(link.attrib["Target"])) for link in links
        }
        book = self._tree(WORKBOOK_PART)
        self.sheets = []
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            kind, part = parts.get(next((v for key, v in sheet.items() if key.endswith("}id")), None), ("", ""))
            if kind == "worksheet":
                self.sheets.append(Sheet(sheet.attrib["name"], sheet.get("state", "visible") == "visible", part))
        if not 0 < len(self.sheets) <= MAX_SHEETS:
            raise InputError(f"It has no sheet of cells, or over {MAX_SHEETS:,}. Save the log as CSV.")
        self._check_size([sheet.part for sheet in self.sheets], MAX_SHEET_BYTES)
        named = dict(parts.values())
        self.texts_part = self._if_present(named.get("sharedStrings", "xl/sharedStrings.xml"))
        self.styles_part = self._if_present(named.get("styles", "xl/styles.xml"))
        self._check_size([part for part in (self.texts_part, self.styles_part) if part], MAX_HELD_BYTES)
        self.dates_from_1904 = _is_on(book, "workbookPr", "date1904")
        # A program that cannot calculate asks Excel to do so when the file is opened.
        self.is_uncalculated = _is_on(book, "calcPr", "fullCalcOnLoad")
        self.progress = 0.0

    def _if_present(self, part: str) -> str | None:
        return part if part in self._archive.NameToInfo else None

    def _check_size(self, parts: list[str], most: int) -> None:
        if sum(self._archive.getinfo(part).file_size for part in parts) > most:
            raise InputError(
                f"It unpacks to over {MAX_SHEET_BYTES >> 30} GiB of cells or {MAX_HELD_BYTES >> 20} MiB of texts. "
                "Save it as CSV."
            )

    def _tree(self, part: str) -> ElementTree.Element:
        self._check_size([part], MAX_HELD_BYTES)
        return ElementTree.fromstring(self._archive.read(part))

    def markup(self, part: str, parent: bytes, child: bytes) -> Iterator[bytes]:
        """What lies within the element `parent`, in UTF-8, cut before elements `child`.

        It has no namespace prefixes, comments or CDATA, so every `<` in it opens a tag, and none is a user's text.
        """
        rest, is_inside, is_done = b"", False, False
        with self._archive.open(part) as stream:
            first = stream.read(min(CHUNK_BYTES, _FIRST_CHUNK_BYTES))
            chunks = chain([first], iter(partial(stream.read, CHUNK_BYTES), b""))
            # Reading on to the end lets the archive check its checksum.
            for chunk in as_utf8(chunks, None, headerless=False):
                if is_done:
                    continue
                self.progress = stream.tell() / max(self._archive.getinfo(part).file_size, 1)
                text, unfinished = _plain(rest + chunk)
                if not is_inside and (opening := re.search(rb"<%s(?:\s[^<>]*?)?(/?)>" % parent, text)):
                    text, is_inside, is_done = text[opening.end() :], True, bool(opening[1])
                end = text.find(b"</" + parent)
                cut = max(text.rfind(b"<" + child if is_inside else b"<"), 0) if end < 0 else end
                if is_inside and cut and not is_done:
                    yield text[:cut].replace(b"\r\n", b"\n") if b"\r" in text else text[:cut]
                rest, is_done = text[cut:] + unfinished, is_done or (is_inside and end >= 0)
                if len(rest) > MAX_LINE_BYTES:
                    raise InputError(
                        f"A row or a text is over the limit of {MAX_LINE_BYTES >> 20} MiB. Save it as CSV."
                    )
        if is_inside and not is_done:
            raise ValueError(f"{part} is cut short")


def _part(target: str) -> str:
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _is_on(book: ElementTree.Element, element: str, attribute: str) -> bool:
    return any(each.get(attribute) in ("1", "true") for each in book.iterfind(f"{{*}}{element}"))


def _plain(text: bytes) -> tuple[bytes, bytes]:
    """Also the comment or CDATA section at its end that is still open."""
    unfinished = []

    def replacement(match: re.Match[bytes]) -> bytes:
        unfinished.append(match[0] if match["open"] else b"")
        return (match["text"] or b"").replace(b"&", b"&amp;").replace(b"<", b"&lt;").replace(b">", b"&gt;")

    if any(sign in text and b"<" + sign in text for sign in (b"!", b"?")):
        text = _NO_MARKUP.sub(replacement, text)
    if _MAY_BE_PREFIXED.search(text):
        # A character may be cut in two at the end.
        end = text.rfind(b">") + 1
        text = pl.Series([text[:end].decode()]).str.replace_all(_PREFIX, "<$1").cast(pl.Binary)[0] + text[end:]
    return text, b"".join(unfinished)
