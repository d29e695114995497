"""An adjacent pair of logs, as a person can follow it."""

import polars as pl

from stream_attr.audit.distance import attributed
from stream_attr.audit.logs import NO_PUBLISHER, Log, LogFactory, removed
from stream_attr.core.calendar import iso
from stream_attr.core.policy import ONE
from stream_attr.reports.text import align, printable

_MOST_SHARES = 4


def describe_pair(factory: LogFactory, log: Log, *, in_steps: bool) -> str:
    policy = factory.config.policy
    order = sorted(
        range(len(log)), key=lambda n: (log[n].time, (log[n].publisher == NO_PUBLISHER) == policy.include_simultaneous)
    )
    labels = {
        position: f"i{number}"
        for number, position in enumerate((n for n in order if log[n].publisher != NO_PUBLISHER), 1)
    }
    credits = [_credit(factory, log, labels, adjacent, in_steps) for adjacent in (False, True)]
    gone = removed(policy.unit, log)
    lines = [("time", "event", "in the adjacent log", "credit", "credit in the adjacent log")]
    for position in order:
        event = log[position]
        advertiser = factory.name("conversion", "advertiser_id", event.advertiser)
        if event.publisher == NO_PUBLISHER:
            text = f"{event.copies} conversion{'s' * (event.copies > 1)} for {advertiser}"
        else:
            text = (
                f"{labels[position]} on {factory.name('impression', 'publisher_id', event.publisher)} for {advertiser}"
            )
            details = {"type": factory.types[event.type], "priority": event.priority}
            text += "".join(
                f", {field} {details[field]}" for field in sorted(details.keys() & policy.impression_fields)
            )
        fate = "" if not gone[position] else "one is removed" if policy.unit == "conversion" else "removed"
        shares = [credit.get(position, "none") if event.publisher == NO_PUBLISHER else "" for credit in credits]
        lines.append((iso(event.time), printable(text), fate, shares[0], shares[1]))
    return align(lines, 5)


def _credit(factory: LogFactory, log: Log, labels: dict[int, str], adjacent: bool, in_steps: bool) -> dict[int, str]:
    shares: dict[int, list[str]] = {}
    if parts := list(attributed(factory, [log], adjacent=adjacent, in_steps=in_steps)):
        positions = pl.col("conversion", "impression").str.head(5).cast(pl.Int64)
        for conversion, impression, credit in (
            pl.concat(parts).group_by(positions).agg(pl.col("credit").sum()).sort(pl.all()).rows()
        ):
            shares.setdefault(conversion, []).append(f"{labels[impression]}: {credit / ONE:.3g}")
    return {
        position: ", ".join(each[:_MOST_SHARES] + ["..."] * (len(each) > _MOST_SHARES))
        for position, each in shares.items()
    }
