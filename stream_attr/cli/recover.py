"""stream-attr recover"""

from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial

from stream_attr.cli.console import ProgressLine, paragraphs
from stream_attr.config.model import Config
from stream_attr.core.calendar import iso
from stream_attr.errors import InputError, LedgerError
from stream_attr.ledger.checked_store import place
from stream_attr.ledger.inspection import Address, Damage, Held, drop_rows, inspect, mend
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.records import Release
from stream_attr.loading import load_config
from stream_attr.nightly import recovery as nights
from stream_attr.nightly.folder import CURRENT, state_path
from stream_attr.nightly.restoring import records_in_state, rows_in_state
from stream_attr.stepping.diagnosis import Diagnosis
from stream_attr.stepping.recovery_policy import ROWS_LOST

_MOST_NAMED = 5


def run(arguments: Namespace) -> int:
    config = load_config(arguments.config)
    agreed = arguments.yes or arguments.withhold or arguments.charge_again
    with Ledger(config) as ledger:
        find = partial(inspect, ledger, partial(records_in_state, config), partial(_copied_rows, config))
        if damage := find():
            print(paragraphs(list(_describe(ledger, damage))), flush=True)
        if damage.mendable and (agreed or arguments.drop_damaged_rows):
            mend(ledger, find)
            print("\nWhat had a good copy is mended. Run `stream-attr recover` again to check the rest.")
        elif damage.lost_records and agreed:
            raise LedgerError("There is no way on without a backup of the ledger. Nothing was changed.")
        elif damage.lost_rows and arguments.drop_damaged_rows:
            drop_rows(ledger, damage.lost_rows, ROWS_LOST)
            print("\nThe damaged rows are dropped.")
        elif not damage.mendable and not damage.lost_records:
            _recover_driver(config, ledger, arguments, agreed=agreed, ledger_intact=not damage)
    return 0


def _copied_rows(config: Config, held: Held, releases: Sequence[Release]) -> Iterable[bytes]:
    if ("streams", config.name) not in held:
        return rows_in_state(config, held, releases)
    # Nightly runs need not load the Kafka clients.
    from stream_attr.stream.recovery.releases import rows_on_topic

    return rows_on_topic(config, releases)


def _describe(ledger: Ledger, damage: Damage) -> Iterator[str]:
    def listed(names: Sequence[str]) -> str:
        more = len(names) - _MOST_NAMED
        return ", ".join(names[:_MOST_NAMED]) + f" and {more:,} more" * (more > 0)

    def places(addresses: Iterable[Address]) -> str:
        return listed([place(*each) for each in addresses])

    yield f"The ledger {ledger.label} is damaged. Check the disk that it is on."
    if damage.mendable:
        yield f"With --yes: Mend {places(each[:2] for each in damage.mendable)} from a good copy, for free."
    if damage.lost_records:
        yield (
            f"There is no good copy of {places(damage.lost_records)}. Restore the ledger from a backup. For a stream "
            "or nightly runs, `stream-attr recover` then adds what the backup lacks."
        )
    if damage.lost_rows:
        spans = listed([f"{each.number} ({iso(each.start)} to {iso(each.end)})" for each in damage.lost_rows])
        yield f"There is no good copy of the rows of release {spans}. Only a backup of the ledger has them."
        yield "With --drop-damaged-rows: Give those rows up, so that the others can be read. Their charge stays."


def _recover_driver(config: Config, ledger: Ledger, arguments: Namespace, *, agreed: bool, ledger_intact: bool) -> None:
    if ledger.count() and ledger.owner() is None and not (state_path(config) / CURRENT).exists():
        if ledger_intact:
            print(paragraphs([f"Nothing is damaged: {config.name!r} has only replays, and their releases are intact."]))
        return
    with ProgressLine() as progress, _diagnose(config, progress, arguments) as diagnosis:
        if diagnosis.offers or ledger_intact:
            print(paragraphs([diagnosis.summary, *map(str, diagnosis.offers)]), flush=True)
        if not diagnosis.offers:
            return
        said = _say_which_caps_stay(ledger, ())
        if agreed:
            accept = diagnosis.chosen(withhold=arguments.withhold, charge_again=arguments.charge_again)
            replaced = ledger.account.cap_changes("has replaced")
            print(f"\n{accept()}")
            for note in set(replaced).difference(ledger.account.cap_changes("has replaced")):
                print(note)
            # A ledger that was restored may have its caps only now.
            _say_which_caps_stay(ledger, said)


def _say_which_caps_stay(ledger: Ledger, said: Sequence[str]) -> list[str]:
    notes = [each for each in ledger.account.cap_changes("differs from") if each not in said]
    if notes:
        rule = "The recorded cap stays until --charge-again, or the next run or worker, takes the file's in its place."
        print("\n" + paragraphs([" ".join([*notes, rule])]), flush=True)
    return notes


def _diagnose(config: Config, progress: ProgressLine, arguments: Namespace) -> AbstractContextManager[Diagnosis]:
    if nights.is_nightly(config):
        return nights.diagnose(config, progress, arguments.logs, arguments.published)
    if arguments.published:
        raise InputError(
            f"--published is for nightly runs, and neither the ledger nor the state folder knows any of "
            f"{config.name!r}. Check ledger.url and stream.state_dir, or restore one of the two from a backup."
        )
    from stream_attr.stream.commands import recover as stream

    return stream.diagnose(config)
