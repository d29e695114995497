"""Names a folder after a key's value, which may be any text.

Two values never get one folder, even on a file system that ignores case. A value that is not a safe name gets a
digest after a "~", which no safe name holds. So does one that differs only in case from a value that came before it,
or with it. A value keeps the folder that it has, since its reader knows that name.
"""

import re
import unicodedata
from collections.abc import Collection, Mapping
from hashlib import sha256

_SAFE = re.compile(r"\w(?:[\w .,&+@()'-]*[\w)+-])?")
# Windows opens a device for these, whatever the extension.
_DEVICE = re.compile(r"(con|prn|aux|nul|(com|lpt)[0-9¹²³]) *(\..*)?", re.IGNORECASE)
_MOST_BYTES = 200
_HINT_LENGTH = 40


def folder_names(
    values: Collection[str], reserved: Collection[str], existing: Collection[str], first_seen: Mapping[str, int]
) -> dict[str, str]:
    """`first_seen` has the number of the first release of these values, and of any others that the ledger knows."""
    taken, present = set(map(_folded, [*reserved, *existing])), set(existing)
    rivals: dict[str, list[str]] = {}
    for value in filter(_is_safe, first_seen):
        rivals.setdefault(_folded(value), []).append(value)

    def is_plain(value: str) -> bool:
        if not _is_safe(value) or value in present:
            return _is_safe(value)
        if with_digest(value) in present or _folded(value) in taken:
            return False
        return all(first_seen[value] < first_seen[other] for other in rivals[_folded(value)] if other != value)

    return {value: value if is_plain(value) else with_digest(value) for value in values}


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).upper().casefold()


def _is_safe(value: str) -> bool:
    return len(value.encode()) <= _MOST_BYTES and bool(_SAFE.fullmatch(value)) and not _DEVICE.fullmatch(value)


def with_digest(value: str) -> str:
    hint = re.sub(r"[^A-Za-z0-9]+", "_", value).strip("_")[:_HINT_LENGTH]
    return f"{hint or '_'}~{sha256(value.encode()).hexdigest()[:24]}"
