"""Warnings about a folder that is about to be published."""

import os
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from stream_attr.config.ledger import SQLITE
from stream_attr.config.model import Config
from stream_attr.core.engine import TRIPLE_FIELDS
from stream_attr.reports.folder import JSONL, REPORT_FILES
from stream_attr.reports.places import Disk, Place

_HEAD_BYTES, _MOST_FILES, _MOST_NAMED = 1 << 16, 20_000, 10
_SIGNS = {
    "attributed triples": re.compile(re.escape(",".join(TRIPLE_FIELDS)).encode()),
    "rejected rows": re.compile(rb'file,line,reason,detail,row|\{"file": .*"reason": '),
    "a database, perhaps a ledger": re.compile(rb"SQLite format 3\0"),
    "a log of events": re.compile(rb"[^\n]*\buser_id\b"),
}


def folder_warnings(place: Place, config: Config, logs: Iterable[str] = (), *, exact: bool = False) -> list[str]:
    """`logs` are the addresses of the logs that this run reads. An object store is not searched for others."""
    if exact:
        replaced = _privacy_of(place.head(JSONL, _HEAD_BYTES)) is True
        return [
            f"--exact replaces the private report in {place.label} with raw totals. Do not publish it now."
        ] * replaced
    if isinstance(place, Disk):
        found = [(str(place.root / name), what) for name, what in _raw_files(place.root.resolve(), config, logs)]
    else:
        found = [(address, "a log of events") for address in logs if address.startswith(place.label)]
    warnings = [
        f"{place.label} is for publishing, but holds raw data: {name} ({what}). Move it out before you publish."
        for name, what in found[:_MOST_NAMED]
    ]
    if len(found) > _MOST_NAMED:
        warnings.append(f"{place.label} holds {len(found) - _MOST_NAMED:,} more raw files.")
    return warnings


def _raw_files(folder: Path, config: Config, logs: Iterable[str]) -> Iterator[tuple[Path, str]]:
    known = {Path(address): "a log of events" for address in logs}
    if config.ledger.url.startswith(SQLITE):
        ledger = Path(config.ledger.url.removeprefix(SQLITE)).resolve()
        known[ledger] = "the ledger"
        # It may be made by this very run.
        if ledger.is_relative_to(folder) and not ledger.exists():
            yield ledger.relative_to(folder), known[ledger]
    state = config.stream.state_dir.resolve()
    if state.is_relative_to(folder) and state.exists():
        yield state.relative_to(folder), "the state folder"
    paths = (Path(root, name) for root, _, names in os.walk(folder) for name in sorted(names))
    for path in islice((path for path in paths if not path.is_relative_to(state) or state == folder), _MOST_FILES):
        if what := known.get(path.resolve()) or _recognised(path, folder):
            yield path.relative_to(folder), what


def _recognised(path: Path, folder: Path) -> str | None:
    if path.name in REPORT_FILES:
        # The report at the top is about to be replaced.
        exact = path.name == JSONL and path.parent != folder and _privacy_of(_head(path)) is False
        return "exact totals" if exact else None
    head = _head(path)
    if path.suffix == ".toml":
        return None
    return next((what for what, sign in _SIGNS.items() if sign.match(head)), None)


def _privacy_of(head: bytes) -> bool | None:
    found = re.search(rb'"private": ?(true|false)[,}][^\n]*\n', head)
    return None if found is None else found[1] == b"true"


def _head(path: Path) -> bytes:
    return Disk(path.parent).head(path.name, _HEAD_BYTES)
