"""What a nightly run tells its operator."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from stream_attr.core.calendar import NEVER, duration_text, iso
from stream_attr.core.columns import KINDS
from stream_attr.nightly.night import Night
from stream_attr.runs.summary import Summary, advice, summarize, unmatched_filters
from stream_attr.stepping.expiry import history_needed

_FATES = ("attributed", "unattributed", "dropped_by_bound", "outside_period")


def night_summary(night: Night, rejected: Counter[str], before: int) -> Summary:
    """The rows that were read tonight, and the fate of the conversions that fell due. `before` is the old watermark."""
    tally = night.tally.copy()
    # The core sees an old impression again with each conversion, so its count of their copies means nothing here.
    tally["duplicate_impressions"] = 0
    notes = [*night.findings.notes(night.timeline.latest), *_changed_notes(tally), *_late_notes(night, before)]
    if erased := tally["erased"]:
        notes.append(f"{erased:,} rows of erased users were ignored.")
    config = night.timeline.at(night.state.watermark - 1).config
    if due := sum(tally[fate] for fate in _FATES):
        stored = sum(each.rows for each in night.state.segments if each.kind == "impression")
        # A field can be missing from one night's few rows without being a slip.
        filled = night.findings.filled if before == NEVER else None
        notes += advice(config, Counter({**tally, "impressions": stored, "conversions": due}), night.undeclared, filled)
    if night.counted:
        # A study has no total until its epoch ends.
        studies = {position for position, query in enumerate(config.queries) if query.metric.by_epoch}
        counted = night.counted[max(night.counted)]
        notes += [*unmatched_filters(config, counted and counted | studies), *config.design.summary_notes(tally)]
    both = {what: sum(tally[f"{what}_{kind}s"] for kind in KINDS) for what in ("known", "late", "lost")}
    return replace(
        summarize(tally, rejected, notes, night.clipped),
        impressions=tally["new_impressions"],
        conversions=tally["new_conversions"],
        known=both["known"],
        late=both["late"],
        lost_as_late=both["lost"],
        skipped_files=tally["skipped_files"],
    )


def about_withholding(until: int) -> str:
    return (
        f"Reports are WITHHELD until {iso(until)}, since `recover` could not rebuild the budgets. Keep the job "
        "running: it takes in the events that later reports need."
    )


def _changed_notes(tally: Counter[str]) -> Iterator[str]:
    for kind in KINDS:
        if count := tally[f"changed_{kind}s"]:
            yield (
                f"{count:,} {kind}s have CHANGED: each has the time and the ids of a row that was taken in before, but "
                "other content. If it has an id, only one of the two counts. Without one, both do. Check whether a "
                "file was corrected, or was read while it was being written."
            )


def _late_notes(night: Night, before: int) -> Iterator[str]:
    tally, timeline = night.tally, night.timeline
    if lost := " and ".join(f"{count:,} {kind}s" for kind in KINDS if (count := tally[f"lost_{kind}s"])):
        accept_late = timeline.at(before).config.policy.accept_late
        remedy = (
            f"attribution.accept_late = {duration_text(accept_late)} reaches no further back."
            if accept_late
            else "Set attribution.accept_late to count such events, or run with an earlier --until."
        )
        yield f"{lost} are LOST as late: they are dated before {iso(timeline.accepts_from(before))}. {remedy}"
    if old := sum(tally[f"too_old_{kind}s"] for kind in KINDS):
        fate = "are too old to matter" if before == NEVER else "were passed over: any that are new are lost"
        yield f"{old:,} rows from before {iso(history_needed(timeline, before))} {fate}."
