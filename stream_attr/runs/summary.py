"""What happened to the rows of a run. These are exact counts: for the operator, never for publication."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from stream_attr.config.model import Config
from stream_attr.core.calendar import iso
from stream_attr.core.columns import KINDS, NUMBER_FIELD, Kind
from stream_attr.errors import excerpt
from stream_attr.release.clipping import Clipping

# A miss is worth a note when it takes this share of the conversions.
_MANY = 0.05


@dataclass(frozen=True, kw_only=True)
class Summary:
    """Exact counts of rows and conversions. They are raw data, outside the guarantee."""

    read: int
    rejected: Mapping[str, int]
    ignored: int
    impressions: int
    conversions: int
    duplicates: int
    outside_period: int
    unattributed: int
    dropped_by_bound: int
    attributed: int
    notes: tuple[str, ...]
    # By query, the attributed value that lay outside its caps.
    clipped: Mapping[str, float] = field(default_factory=dict)
    # Only nightly runs have these: rows taken in before, late events that count and that do not, and unchanged files.
    known: int = 0
    late: int = 0
    lost_as_late: int = 0
    skipped_files: int = 0


def summarize(tally: Counter[str], rejected: Counter[str], notes: list[str], clipped: Clipping) -> Summary:
    counts = (
        "read",
        "ignored",
        "impressions",
        "conversions",
        "outside_period",
        "unattributed",
        "dropped_by_bound",
        "attributed",
    )
    return Summary(
        rejected=dict(rejected),
        duplicates=tally["duplicate_impressions"] + tally["duplicate_conversions"],
        notes=(*notes, *clipped.notes()),
        clipped=dict(clipped.lost),
        **{name: tally[name] for name in counts},
    )


def advice(
    config: Config, tally: Counter[str], undeclared: Counter[str], filled: Mapping[Kind, set[str]] | None
) -> Iterator[str]:
    many = max(1, tally["conversions"] * _MANY)
    if not tally["attributed"] and config.design.credits:
        yield f"Nothing was attributed: {_why_nothing(tally)}"
    if tally["outside_period"] >= many:
        period = f"{iso(config.period.start)} to {iso(config.period.end)}"
        yield (
            f"{tally['outside_period']:,} conversions are outside the report period, {period}. "
            "Check release.start, release.end and input.time_format."
        )
    if tally["missed_by_tie"] >= many and not config.policy.include_simultaneous:
        yield (
            f"{tally['missed_by_tie']:,} conversions miss only by a tie: their impression has the same timestamp. "
            "attribution.include_simultaneous = true counts those."
        )
    if tally["missed_by_lookback"] >= many:
        yield (
            f"{tally['missed_by_lookback']:,} conversions have earlier impressions, but none within the lookback for "
            "its type. Check attribution.lookback."
        )
    for name, count in undeclared.items():
        if count:
            yield f"Query {name!r} leaves out {count:,} attributed triples whose keys it does not declare."
    for kind in KINDS:
        used = config.fields(kind) | ({"value"} if kind == "conversion" and config.design.reads_values else set())
        for name in sorted(used - filled[kind]) if filled and tally[f"{kind}s"] else ():
            content = "a number other than 0" if name == NUMBER_FIELD[kind] else "anything"
            yield (
                f"No {kind} has {content} in {name!r}. If that field has another name, map it in input.{kind}s.columns."
            )


def unmatched_filters(config: Config, counted: set[int]) -> Iterator[str]:
    """`counted` has the positions of the queries with a total. Any other takes its share of ε all the same."""
    for position, query in enumerate(config.queries if counted else ()):
        if query.where and position not in counted:
            wanted = ", ".join(f"{name} = {excerpt(list(values))}" for name, values in query.where.items())
            yield (
                f"Query {query.name!r} counts nothing, so its figures are noise alone. Its `where` asks for {wanted}; "
                "values must match exactly, in letter case too."
            )


def _why_nothing(tally: Counter[str]) -> str:
    for kind in KINDS:
        if not tally[f"{kind}s"]:
            return f"no {kind} was read. Check the files and input.{kind}s.where."
    if tally["dropped_by_bound"]:
        return "the bound dropped every conversion that had a path. Check privacy.bound and privacy.enforcement."
    if tally["outside_period"] or tally["missed_by_tie"] or tally["missed_by_lookback"]:
        return "no conversion in the report period has an impression within the lookback."
    return (
        "no conversion follows an impression with the same user_id and advertiser_id. Check that both logs "
        "spell them alike."
    )
