"""The whole audit."""

from dataclasses import dataclass, replace

import numpy as np

from stream_attr.audit.constructions import SIZES, constructions
from stream_attr.audit.distance import distances
from stream_attr.audit.example import describe_pair
from stream_attr.audit.kinds import QueryFindings, audit_queries, greedy_logs, within_bound
from stream_attr.audit.logs import Event, Log, LogFactory
from stream_attr.audit.nights.search import NightlyFindings, audit_nights
from stream_attr.audit.reader import ReaderFindings, audit_reader
from stream_attr.audit.releases import ReleaseFindings, audit_release
from stream_attr.audit.running import RunningFindings, audit_running
from stream_attr.audit.search import search, trimmed
from stream_attr.config.model import Config
from stream_attr.core import validity

# The logs grow with the bound, while the distance in units of it does not change.
LARGEST_BOUND = 20
_RELEASE_CANDIDATES = 24
_FILES_PER_ROUND = 20
_ROUNDS_PER_SCENARIO = 4


@dataclass(frozen=True)
class Findings:
    bound: int
    # In units of the bound. There is no claim for a refused configuration.
    claimed: int | None
    refusal: str | None
    observed: float
    pairs_tried: int
    example: str
    example_distance: float
    # For a refused configuration: the construction that goes furthest, as (events, distance).
    attack: str
    growth: list[tuple[int, float]]
    epsilon: float | None
    release: ReleaseFindings | None
    queries: list[QueryFindings]
    running: list[RunningFindings]
    reader: ReaderFindings
    nights: NightlyFindings

    @property
    def violations(self) -> list[str]:
        found = []
        if self.claimed is not None and self.observed > self.claimed:
            found.append(
                f"adjacent logs move {self.observed:g} times the bound, and the noise covers only {self.claimed}"
            )
        if self.release and self.epsilon and self.release.epsilon_lower_bound > self.epsilon:
            found.append(
                f"the release leaks at least ε = {self.release.epsilon_lower_bound:.2f}, more than the "
                f"{self.epsilon:g} claimed"
            )
        if self.release and self.epsilon and self.release.loss > self.epsilon * (1 + 1e-12):
            found.append(
                f"a pair of logs loses ε = {float(self.release.loss):.4g} by the scales of the noise, more than the "
                f"{self.epsilon:g} claimed"
            )
        found += [
            f"adjacent logs lose {float(each.share):.4g} times the ε of the query {each.name!r}"
            for each in self.queries
            if each.share > 1
        ]
        if self.release and self.release.too_little_noise:
            found.append(f"the noise is only {self.release.noise_ratio:.2f} of its stated scale")
        found += self.reader.faults[:1]
        found += [f"in nightly runs, {fault.description}" for fault in self.nights.faults[:1]]
        return found + [
            f"with {each.schedule}, an epoch loses {float(each.share_of_charge):.4g} times the ε that it is charged"
            for each in self.running
            if each.share_of_charge and each.share_of_charge > 1
        ]


def run_audit(config: Config, rounds: int, trials: int) -> Findings:
    policy = replace(config.policy, bound=min(config.policy.bound, LARGEST_BOUND))
    queries = tuple(within_bound(query, LARGEST_BOUND) for query in config.queries)
    factory = LogFactory(replace(config, policy=policy, queries=queries))
    verdict = validity.judge(config.policy)
    claimed = verdict if isinstance(verdict, int) else None
    if claimed:
        config.calibrations()
    families: dict[str, list[Log]] = {}
    for size in SIZES:
        for name, log in constructions(factory, size):
            families.setdefault(name, []).append(log)
    known = list(dict.fromkeys(log for family in families.values() for log in family))
    mutated, tried = search(factory, known, rounds)
    logs = sorted(dict.fromkeys(known + mutated), key=_events)
    at_once, stepwise = distances(factory, logs), distances(factory, logs, in_steps=True)
    reached = dict(zip(logs, np.maximum(at_once, stepwise).tolist(), strict=True))
    observed = max(reached.values())
    attack = max(families, key=lambda name: reached[families[name][-1]])
    # The smallest log that makes the point: the worst found, or one that is already past every valid constant.
    enough = observed if claimed else min(observed, 3.01)
    position = next(position for position, log in enumerate(logs) if reached[log] >= enough)
    in_steps = bool(stepwise[position] > at_once[position])
    example = trimmed(factory, logs[position], in_steps=in_steps)
    worst = sorted(logs, key=lambda log: -reached[log])[:_RELEASE_CANDIDATES]
    greedy = list(greedy_logs(factory, LARGEST_BOUND))
    # Only the logs with few keys, since every key is released in every trial.
    heavy = [*_past_the_bound(factory), *greedy[:1], *greedy[-1:]]
    return Findings(
        bound=factory.config.policy.bound,
        claimed=claimed,
        refusal=None if isinstance(verdict, int) else verdict.reason,
        observed=observed,
        pairs_tried=tried + len(known),
        example=describe_pair(factory, example, in_steps=in_steps),
        example_distance=float(distances(factory, [example], in_steps=in_steps)[0]),
        attack=attack,
        growth=list(dict.fromkeys((_events(log), reached[log]) for log in families[attack])),
        epsilon=float(config.total_epsilon) if claimed else None,
        release=audit_release(factory, [example, *worst, *heavy], trials) if claimed else None,
        queries=audit_queries(factory, [example, *greedy]) if claimed else [],
        running=audit_running(factory.config) if claimed or config.policy.accept_late else [],
        reader=audit_reader(config, rounds * _FILES_PER_ROUND),
        nights=audit_nights(config, rounds // _ROUNDS_PER_SCENARIO if claimed else 0),
    )


def _past_the_bound(factory: LogFactory) -> list[Log]:
    """For the profile: a unit with more conversions than it counts, in the first window."""
    policy, start = factory.config.policy, factory.config.period.start
    heavy = Event(start, 0), Event(start + factory.tick, copies=2 * policy.outer_bound)
    return [heavy] if policy.profiled else []


def _events(log: Log) -> int:
    return sum(event.copies for event in log)
