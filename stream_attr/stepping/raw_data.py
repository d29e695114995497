"""What `check` and `erase` say about raw data: what is kept where, and for how long."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from stream_attr.config.model import Config
from stream_attr.core.calendar import DAY, FOREVER, SECOND, duration_text, iso


def history_span(config: Config) -> int:
    """The longest that `expiry.oldest_needed` keeps an event after its own time, or FOREVER."""
    policy, epoch = config.policy, config.period.epoch
    span = config.design.history + policy.id_memory + 2 * policy.accept_late
    if policy.enforcement == "admission":
        span += epoch.nominal + policy.accept_late if epoch else FOREVER
    return min(span, FOREVER)


def nightly_retention(config: Config) -> str:
    span, folder = history_span(config), config.stream.state_dir / config.name
    events = (
        f"until the reports are {duration_text(span)} past an event's own time, and at most one window or day more"
        if span < FOREVER
        else "for as long as the job runs"
    )
    budgets = "until their epoch ends" if config.period.epoch else "for as long as the job runs"
    return (
        f"Nightly runs keep raw data in {folder}: events {events}, and spent budgets, under digests of ids, {budgets}. "
        "The ledger keeps a digest of each run's data, and a keyed digest of each erased id, for ever. A replay keeps "
        "no raw data. What --triples and --rejected write stays until you delete it."
    )


def stream_retention(config: Config) -> str:
    """With the settings that the stream gives the topics that it creates."""
    span, name, raw = history_span(config), config.name, config.kafka.raw_retention
    events = (
        f"until the reports are {duration_text(span)} past an event's own time, and up to half as long again, "
        "stream.max_ahead and a day more"
        if span < FOREVER
        else "for as long as the stream runs"
    )
    budgets = "until their epoch ends" if config.period.epoch else "for as long as the stream runs"
    outputs = f"for {duration_text(raw)} and up to a day more" if raw < FOREVER else "for ever"
    return (
        f"A stream keeps raw data in {config.stream.state_dir / name} on each worker and in its topics: events, in "
        f"{name}.history and that folder, {events}; spent budgets, under digests of ids in {name}.state and that "
        f"folder, {budgets}; events and exact sums on their way, in {name}.routed and {name}.sums, for about ten "
        f"minutes once they are used; and triples and unusable records, in {name}.attributed and {name}.dead-letter, "
        f"{outputs}. Deleted rows can stay in a worker's files until RocksDB compacts them, and a folder that no "
        f"worker uses keeps what it has. The ledger and {name}.checkpoints keep a keyed digest of each erased id for "
        "ever. The input topics keep what their own retention says."
    )


def roughly(length: int) -> str:
    """Rounded up, to a whole number of the largest unit that fits it twice."""
    units = {"days": DAY, "hours": 3600 * SECOND, "minutes": 60 * SECOND}
    name, unit = next(((name, unit) for name, unit in units.items() if length >= 2 * unit), ("seconds", SECOND))
    return f"{max(-(-length // unit), 2):,} {name}"


@dataclass(frozen=True)
class Receipt:
    """It holds no id."""

    name: str
    time: int
    users: int
    # What was removed, and what remains where until when, in sentences.
    gone: str
    remains: Sequence[str]
    # The earliest and the latest of the times before which a user's events are ignored.
    ignored_until: tuple[int, int]
    digests_in: str = "the ledger"

    def paragraphs(self) -> Iterator[str]:
        users = f"{self.users:,} user{'s' * (self.users != 1)}"
        yield f"Erased {users} from {self.name!r} at {iso(self.time)}, at no charge."
        yield self.gone
        first, last = self.ignored_until
        if first >= FOREVER:
            yield "Their events are ignored for ever, whenever they arrive."
        else:
            later = f" For those who had later events, the date is up to {iso(last)}." * (last > first)
            yield (
                f"Their events that are dated before {iso(first)}, the end of the epoch, are ignored whenever they "
                f"arrive. Later ones count as those of a new user.{later}"
            )
        yield "What remains:"
        yield from (f"- {each}" for each in self.remains)
        yield f"- In {self.digests_in}, for ever: a keyed digest of each id, so that old logs cannot bring them back."
        yield "- Released figures, and the sums of windows that are still open. They hold no id."
