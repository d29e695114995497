"""A digest of a shard's live budgets and open sums, which its checkpoint carries.

It is a sum over the entries, so it does not depend on the steps by which they came about, and a step updates it at the
cost of its own changes. It shows whether tables that were restored or recomputed are the ones that were committed.
It guards against accidents, not against someone who can write to the topics.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from zlib import crc32

from stream_attr.stepping.counters import BUDGET, table_of
from stream_attr.stream.tables.store import RocksStore

_AFTER_COUNTERS = b"d"
_PAGE = 50_000


def _sum(entries: Iterable[tuple[bytes, bytes | None]], only_budgets: bool) -> int:
    entries = (each for each in entries if table_of(each[0]) == BUDGET) if only_budgets else entries
    # The checksum is linear, so its square is taken: otherwise two entries could swap their values unnoticed.
    return sum(crc32(key + value) ** 2 for key, value in entries if value is not None)


def counters_from(store: RocksStore, low: bytes, high: bytes = _AFTER_COUNTERS) -> Iterator[tuple[bytes, bytes]]:
    while page := store.scan(low, high, _PAGE):
        yield from page
        low = page[-1][0] + b"\0"


def digest_from(store: RocksStore, swept: bytes, *, only_budgets: bool = False) -> int:
    """Keys below `swept` have expired."""
    return _sum(counters_from(store, swept), only_budgets)


def digest_after(
    store: RocksStore,
    digest: int,
    swept: bytes,
    now_swept: bytes,
    changes: Mapping[bytes, bytes | None],
    *,
    only_budgets: bool = False,
) -> int:
    """For a step whose changes the store does not have yet."""
    live = [key for key in changes if key >= now_swept]
    gone = chain(counters_from(store, swept, now_swept), zip(live, store.get(live), strict=True))
    return digest - _sum(gone, only_budgets) + _sum(((key, changes[key]) for key in live), only_budgets)
