"""stream-attr check"""

import json
from argparse import Namespace
from collections.abc import Iterator
from zoneinfo import ZoneInfo

from stream_attr.cli.console import paragraphs, say
from stream_attr.config.model import Config
from stream_attr.core.calendar import to_datetime
from stream_attr.core.policy import ONE
from stream_attr.core.validity import constant
from stream_attr.errors import ConfigError, InputError, excerpt
from stream_attr.loading import load_config
from stream_attr.release.estimates.lift import POWER, detectable_lift
from stream_attr.release.joint.group import why_alone
from stream_attr.reports.guarantee import delta_warning, state_guarantee
from stream_attr.stepping.raw_data import nightly_retention, stream_retention


def run(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    config.design.check_size()
    queries = [
        {
            "name": each.query.name,
            "epsilon": float(each.epsilon),
            "noise_scale": each.noise_scale,
            "margin": round(each.margin, 6),
            "threshold": each.threshold and each.threshold.least_count / ONE,
            "delta": float(each.threshold.delta) if each.threshold else 0.0,
            "rule": config.design.rule_of(each.query),
            "joint": each.joint,
        }
        for each in config.calibrations()
    ]
    detectable = _detectable_lifts(config, arguments.people, arguments.base_rate)
    for query in queries:
        query |= {"detectable_lift": detectable[name]} if (name := str(query["name"])) in detectable else {}
    if arguments.json:
        level = {"epsilon": float(config.total_epsilon), "delta": float(config.delta)}
        terms = {"c0": constant(config.policy), "bound": config.policy.bound, **level}
        print(
            json.dumps(
                {
                    **terms,
                    "profile_share": float(config.profile_share),
                    "tuned_on_raw_data": config.tuned,
                    "hold_missing_export": config.stream.hold_missing_export,
                    "queries": queries,
                }
            )
        )
    else:
        print(
            paragraphs(
                [*state_guarantee(config), _about_stops(config), nightly_retention(config), stream_retention(config)]
            )
        )
        for name, lift in detectable.items():
            print(f"\n{paragraphs([_about_study(name, lift, arguments)])}")
    for note in _notes(config):
        say(note)


def _detectable_lifts(config: Config, people: int | None, base_rate: float | None) -> dict[str, float | None]:
    if people is None and base_rate is None:
        return {}
    studies = [each for each in config.calibrations() if each.query.metric.is_study]
    if people is None or base_rate is None or not 0 < base_rate < 1:
        raise InputError("Give both --people and --base-rate, a share above 0 and below 1, such as 0.02.")
    if not studies or (share := config.policy.holdout_share) is None:
        raise ConfigError('--people needs a query with metric = "lift", and attribution.holdout_share. Add them.')
    return {
        each.query.name: detectable_lift(
            people, base_rate, float(share), each.noise_scale, capped=each.query.metric.reads_values
        )
        for each in studies
    }


def _about_study(name: str, lift: float | None, arguments: Namespace) -> str:
    given = f"With {arguments.people:,} people under one key and a base rate of {arguments.base_rate:.3g}, {name!r}"
    if lift is None:
        return f"{given} is too small to find any lift. Study more people, or give it more ε."
    return f"{given} finds a lift of {lift:.0%} or more in {POWER:.0%} of studies. A smaller one it will often miss."


def _about_stops(config: Config) -> str:
    condition = (
        "With nightly runs, the guarantee holds given the same stops and recoveries. One user's rows can stop a night, "
        "and a night that is made up later counts late conversions on other days. So such a stop sticks until an "
        "operator clears it. That a job stopped, or could not be rebuilt, is not protected."
    )
    if config.stream.hold_missing_export:
        return f"{condition} A stop for want of a new file sticks too."
    return (
        f"{condition} A stop for want of a new file heals unattended. That is safe only if no one user decides it: "
        "the exporter must write a file even when it has no rows, and a run that catches up on past days must have "
        "all their files. If you cannot promise that, set stream.hold_missing_export = true."
    )


def _notes(config: Config) -> Iterator[str]:
    if warning := delta_warning(config.delta):
        yield f"{warning} Lower privacy.delta, or declare all keys and remove it."
    yield from (f"Note: {note[0].lower()}{note[1:]}" for note in config.design.notes())
    if any(query.key_table for query in config.queries):
        yield (
            "Note: the keys and caps in a keys_from table are published as they are. The table must not come from the "
            "logs: list what you offer, not what occurred."
        )
    for query in config.queries if config.joint else ():
        if reason := why_alone(query):
            yield f"Note: query {excerpt(query.name)} is measured by itself, since {reason}."
    local = to_datetime(config.period.start).astimezone(ZoneInfo(config.period.zone))
    if config.period.window.unit != "us" and f"{local:%H:%M:%S}" != "00:00:00":
        yield (
            f"Note: windows turn over at {local:%H:%M} in {config.period.zone}. For midnight, write release.start "
            "as a date alone."
        )
