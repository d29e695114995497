"""Checks all that the ledger holds of one name and its account, and mends it from whatever copies there are."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from stream_attr.errors import LedgerError
from stream_attr.ledger import records
from stream_attr.ledger.checked_store import REMOVED
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.records import Release
from stream_attr.ledger.store import FORMAT, META, VERSION, Write
from stream_attr.ledger.terms import Mark
from stream_attr.release.rows import ROWS

Address = tuple[str, str]
Held = Mapping[Address, bytes]
# Both sources are given the ledger's intact records. This one returns the records that a driver's state says it holds.
RecordSource = Callable[[Held], Iterable[Write]]
# This one returns what may be the encoded rows of some of the releases. Only rows with the recorded checksum are used.
RowSource = Callable[[Held, Sequence[Release]], Iterable[bytes]]


@dataclass
class Damage:
    # The records and rows that have a good copy, as they were written.
    mendable: list[Write] = field(default_factory=list)
    lost_records: list[Address] = field(default_factory=list)
    lost_rows: list[Release] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.mendable or self.lost_records or self.lost_rows)


def inspect(ledger: Ledger, copied_records: RecordSource, copied_rows: RowSource) -> Damage:
    """Reads every release's rows, so it is for `recover` and not for each run."""
    store = ledger.entries.store
    store.check_durable()
    while True:
        version = store.get(META, [VERSION])
        damage = _inspect(ledger, copied_records, copied_rows)
        # What was read across a commit can look damaged.
        if not damage or store.get(META, [VERSION]) == version:
            return damage


def _inspect(ledger: Ledger, copied_records: RecordSource, copied_rows: RowSource) -> Damage:
    held, damaged = _compare_with_twins(ledger)
    for collection, key, value in copied_records(held):
        if held.get((collection, key)) != value:
            held[collection, key] = value
            damaged.add((collection, key))
    # Without a twin, a record that is missing shows only by the count of releases.
    count = records.decode(held["counts", ledger.name])["releases"] if ("counts", ledger.name) in held else 0
    addresses = [(f"releases:{ledger.name}", str(number)) for number in range(count)]
    damaged.update(each for each in addresses if each not in held)
    releases = [records.decode_as(Release, held[each]) for each in addresses if each in held]
    stored = zip(releases, ledger.encoded_rows(releases), strict=True)
    bad = [release for release, data in stored if records.checksum(data) != release.checksum]
    copies = {records.checksum(data): data for data in copied_rows(held, bad)} if bad else {}
    return Damage(
        [Write(*each, held[each]) for each in sorted(damaged) if each in held]
        + [ledger.rows_entry(each, copies[each.checksum]) for each in bad if each.checksum in copies],
        sorted(damaged - held.keys()),
        [each for each in bad if each.checksum not in copies],
    )


def _compare_with_twins(ledger: Ledger) -> tuple[dict[Address, bytes], set[Address]]:
    """The records that are intact or whose twins are, and the addresses of the damaged ones."""
    store, held, damaged = ledger.entries.store, dict[Address, bytes](), set[Address]()
    for collection in store.collections:
        found, mismatches = store.compare(collection, [FORMAT] if collection == META else None)
        damaged.update(each[:2] for each in mismatches)
        originals: dict[str, bytes | None] = {**found, **{each.key: each.original for each in mismatches}}
        for key, value in originals.items():
            if collection == META and value:
                records.check_format(value)
            if value is not None and (value == REMOVED or _is_readable(ledger, collection, value)):
                held[collection, key] = value
            else:
                damaged.add((collection, key))
    return held, damaged


def _is_readable(ledger: Ledger, collection: str, value: bytes) -> bool:
    """All that can be checked of a record from before there were twins."""
    try:
        if collection == f"releases:{ledger.name}":
            records.decode_as(Release, value)
        elif collection == ledger.account.collection:
            records.decode_charge(value)
        elif collection != META:
            records.decode(value)
    except LedgerError:
        return False
    return True


def mend(ledger: Ledger, find: Callable[[], Damage]) -> None:
    ledger.entries.transact(lambda: (find().mendable, None), mending=True)


def drop_rows(ledger: Ledger, releases: Sequence[Release], reason: str) -> None:
    """Leaves these releases without rows. Their charges stay, and their windows are never drawn again unasked."""
    empty = records.encode_rows(ROWS.to_frame())

    def writes() -> Iterator[Write]:
        marks = []
        for release in releases:
            emptied = replace(release, checksum=records.checksum(empty))
            if ledger.owner() is None:
                # A replay must no longer pass for a repeat. It can be released anew, which a mark would outlast.
                emptied = replace(emptied, fingerprint="")
            else:
                marks.append(Mark("withheld", release.start, release.end, reason))
            yield from (ledger.release_entry(emptied), ledger.rows_entry(emptied, empty))
        yield from ledger.marking(marks)

    ledger.entries.transact(lambda: (list(writes()), None))
