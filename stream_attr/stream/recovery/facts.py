"""Gathers the facts from which `stepping.recovery_policy` decides how a damaged stream may go on.

Whether lost budgets can be reproduced is found out by attributing a shard's events again, which is slow. So a shard
is recomputed only if the decision depends on the result, or if the stream restarts and the shard needs new budgets.
"""

from dataclasses import replace

from stream_attr.core.calendar import NEVER
from stream_attr.ledger.terms import Mark
from stream_attr.stepping.cursor import Cursor
from stream_attr.stepping.recovery_policy import (
    EVENTS_LOST,
    Facts,
    ShardFacts,
    bound_rests_on_history,
    can_continue,
    influence_ends,
)
from stream_attr.stream.recovery.rebuild import Rebuild, ShardRebuild
from stream_attr.stream.recovery.survey import Survey

_INPUT_GAP = "Some events were removed from the input before they were read."


async def gather_facts(rebuild: Rebuild) -> Facts:
    survey, shards = rebuild.survey, rebuild.shards
    await rebuild.gather_events()
    closed = survey.timeline.period.windows_closed(max(each.watermark for each in survey.shards))
    sums_lost = not rebuild.sums.intact and closed > survey.first_unreleased
    history_matters = bound_rests_on_history(survey.timeline.latest.policy)
    for shard in shards if survey.checkpoints_usable else ():
        if sums_lost or not shard.state_intact or (history_matters and not shard.history.none_missing):
            await rebuild.recompute(shard, survey.shards[shard.number].cursor)
    # The digest covers only open sums, so closed ones are believed only from the very events that the shard had.
    sums_reproduced = all(each.digest_matches and each.run_had_same_events for each in shards)
    # So are open sums that an erasure has put beyond the digest.
    doubted = [it for it in shards if it.open_sums_unchecked and not (it.state_intact or it.run_had_same_events)]
    lost_before = [
        closed * (sums_lost and not sums_reproduced),
        *(survey.shards[it.number].erased_before for it in doubted),
    ]
    facts = Facts(
        survey.timeline,
        survey.manifest.exact,
        survey.released_until,
        survey.first_unreleased,
        [_shard_facts(each) for each in shards],
        _incomplete_spans(rebuild),
        sums_lost_before=max(lost_before),
    )
    if can_continue(facts):
        return facts
    for shard in shards:
        await rebuild.recompute(shard, max(survey.shards[shard.number].cursor, Cursor(survey.released_until, 0)))
    if all(each.run_had_needed_events for each in shards):
        return facts
    return replace(facts, incomplete=[*facts.incomplete, _incomplete(survey, NEVER, EVENTS_LOST, impressions=False)])


def _shard_facts(shard: ShardRebuild) -> ShardFacts:
    return ShardFacts(
        budgets_intact=shard.state_intact,
        budgets_reproduced=shard.digest_matches,
        history_intact=shard.history.none_missing,
        history_reproduced=shard.has_same_events,
        ids_lost=not shard.history.none_missing and not shard.has_needed_events,
    )


def _incomplete_spans(rebuild: Rebuild) -> list[Mark]:
    survey, marks = rebuild.survey, []
    if survey.gaps:
        since = min(survey.positions[source].watermark for source in survey.gaps)
        impressions = any("impression" in survey.broker.topics.inputs[source.topic] for source in survey.gaps)
        marks.append(_incomplete(survey, since, _INPUT_GAP, impressions=impressions))
    if not all(each.has_needed_events for each in rebuild.shards):
        marks.append(_incomplete(survey, NEVER, EVENTS_LOST, impressions=True))
    return marks


def _incomplete(survey: Survey, since: int, reason: str, *, impressions: bool) -> Mark:
    """The mark lasts until now. If impressions were lost, it lasts for as long as one could have earned credit."""
    start = max(survey.timeline.period.windows.edge(survey.first_unreleased), since)
    return Mark("incomplete", start, influence_ends(survey.timeline, survey.now) if impressions else survey.now, reason)
