"""stream-attr audit"""

import json
from argparse import Namespace
from collections.abc import Iterator

from stream_attr.audit.attack import Findings, run_audit
from stream_attr.audit.nights.job import TARGET
from stream_attr.audit.nights.search import NIGHTS, NightlyFindings
from stream_attr.audit.releases import FALSE_ALARM
from stream_attr.audit.running import RunningFindings
from stream_attr.cli.console import paragraphs
from stream_attr.errors import StreamAttrError
from stream_attr.loading import load_config
from stream_attr.reports.text import align, printable


def run(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    found = run_audit(config, arguments.rounds, arguments.trials)
    if arguments.json:
        summary = {
            "claimed": found.claimed,
            "observed": round(found.observed, 6),
            "bound": found.bound,
            "pairs_tried": found.pairs_tried,
            "epsilon": found.epsilon,
            "epsilon_lower_bound": found.release and round(found.release.epsilon_lower_bound, 4),
            "privacy_loss": found.release and round(float(found.release.loss), 6),
            "queries": {each.name: round(float(each.share), 6) for each in found.queries},
            "running": {each.schedule: round(each.distance, 6) for each in found.running},
            "files_tried": found.reader.files,
            "scenarios_tried": found.nights.scenarios_tried,
            "violations": found.violations,
        }
        print(json.dumps(summary))
    else:
        print("\n\n".join(_report(found, config.policy.bound)))
    if found.violations:
        raise StreamAttrError(
            f"The guarantee does not hold: {'; '.join(found.violations)}. Publish nothing, and report this as a bug."
        )


def _report(found: Findings, bound: int) -> Iterator[str]:
    scaled = f" (the audit uses {found.bound} in place of {bound:,})" if found.bound != bound else ""
    claim = (
        f"The noise covers {found.claimed}r." if found.claimed else f"This configuration is refused: {found.refusal}."
    )
    yield paragraphs(
        [
            f"{claim} The largest distance found in {found.pairs_tried:,} pairs of adjacent logs is "
            f"{found.observed:.4g}r, "
            f"where r is the bound, {found.bound}{scaled}. This pair is {found.example_distance:.4g}r apart:"
        ]
    )
    yield found.example.rstrip()
    if not found.claimed and found.growth[-1][1] > found.growth[0][1]:
        yield f"The distance grows with the log, in the construction with {found.attack}:"
        yield align(
            [("events", "distance"), *((f"{events:,}", f"{distance:.2f}r") for events, distance in found.growth)], 0
        ).rstrip()
    if found.queries:
        yield "With a user who does more of everything than may count, the queries beyond credit lost at most:"
        shares = [(printable(each.name), f"{float(each.share):.0%}") for each in found.queries]
        yield align([("query", "loss, of its own ε"), *shares], 1).rstrip()
    reader = found.reader
    outcome = (
        f"It misread {len(reader.faults):,}."
        if reader.faults
        else f"It asked for a setting on {reader.stopped:,}, and never added, dropped or changed another user's row."
    )
    yield paragraphs(
        [f"The reader was given {reader.files:,} files that fit [input], each with one user's hostile text. {outcome}"]
    )
    yield from _nights(found.nights)
    yield from _running(found.running)
    notes = []
    if found.release:
        ratio = found.release.noise_ratio
        notes.append(
            f"By the scales of the noise, the worst pair loses ε = {float(found.release.loss):.4g}. "
            f"Releasing it {found.release.trials:,} times each shows ε ≥ "
            f"{found.release.epsilon_lower_bound:.2f}, with "
            f"{1 - FALSE_ALARM:.4%} confidence, against the {found.epsilon:g} claimed."
            + (f" The noise was {ratio:.2f} of its stated scale." if ratio else "")
        )
    if found.claimed == found.observed:
        notes.append("The constant is reached, so it could not be smaller.")
    if not found.violations and (found.claimed or found.observed <= 4):
        notes.append("Finding nothing worse is no proof that there is nothing worse. docs/proofs.md has the arguments.")
    if notes:
        yield paragraphs([" ".join(notes)])


def _nights(found: NightlyFindings) -> Iterator[str]:
    if not found.scenarios_tried:
        return
    tried = (
        f"`advance` was run through {found.scenarios_tried:,} scenario{'s' * (found.scenarios_tried > 1)} of {NIGHTS} "
        "nights, drawn from stops, plan changes, recoveries, and files that grow or are copied, renamed or touched."
    )
    if not found.example:
        yield paragraphs([f"{tried} Given the same stops, no user's rows moved another's figures."])
        return
    failed = f"{len(found.faults):,} went wrong. Here is one, cut short. {TARGET} is the user who differs"
    yield paragraphs([f"{tried} {failed}, and {found.faults[0].description}:"])
    yield "\n".join(found.example.lines())


def _running(found: list[RunningFindings]) -> Iterator[str]:
    if not found:
        return
    yield "Run window after window, pairs of adjacent logs reached at most, in one epoch:"
    lines = [("with", "pairs", "distance", "loss, of the ε charged")]
    for each in found:
        share = "" if each.share_of_charge is None else f"{float(each.share_of_charge):.0%}"
        lines.append((each.schedule, f"{each.pairs_tried:,}", f"{each.distance:.4g}r", share))
    yield align(lines, 1).rstrip()
