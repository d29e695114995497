"""Holds a configuration against the plans that a stream has recorded."""

from collections.abc import Mapping

from stream_attr.config.id_reading import ID_READING, reading_for
from stream_attr.config.identity import changed_settings, release_settings
from stream_attr.config.model import Config
from stream_attr.config.plans import Timeline, placed
from stream_attr.errors import ConfigError
from stream_attr.stepping.changes import differs
from stream_attr.stream.manifest import Manifest, stream_settings
from stream_attr.stream.plans import Plans


async def record_first_plan(config: Config, manifest: Manifest, plans: Plans) -> None:
    await plans.refresh()
    if not plans.recorded:
        await plans.propose(first_plan(config, manifest))


def first_plan(config: Config, manifest: Manifest) -> Timeline:
    """The manifest has only digests of a plan, so the plan itself is taken from a configuration that matches them."""
    # The reading of ids also says how budgets are filed, so it must be the stream's own, whoever calls.
    config, _ = reading_for(config, manifest.settings.get(ID_READING, ""))
    if changes := _changes(manifest.settings, stream_settings(config)):
        raise ConfigError(
            f"The stream {config.name!r} was started with other settings: {changes}. It has stored only digests of "
            "them. Run `stream-attr apply` once with the configuration that it was started with, which records that "
            "in full, and then `stream-attr apply` with the new one."
        )
    return Timeline.begin(config)


def is_recorded(config: Config, manifest: Manifest, plans: Plans, plan: str) -> bool:
    """Whether the configuration has this plan. A stream of version 1 may have only the manifest's digests."""
    if not plans.recorded:
        return not _changes(manifest.settings, stream_settings(config))
    try:
        return not differs(plans.timeline(plan), config)
    except ConfigError:
        return False


def check_recorded(config: Config, plans: Plans) -> str | None:
    """Refuses a plan that `apply` never recorded. Returns a warning if the file has an earlier one than the latest."""
    latest, *earlier = reversed(plans.recorded)
    if not differs(plans.timeline(latest), config):
        return None
    if any(not differs(plans.timeline(each), config) for each in earlier):
        return (
            "The configuration has an earlier plan than the last one that was applied. The worker follows the "
            "recorded plans; to go back to the earlier one, run `stream-attr apply`."
        )
    changes = _changes(release_settings(placed(plans.timeline(latest).latest, config)), release_settings(config))
    raise ConfigError(
        f"The stream {config.name!r} runs with other settings{': ' + changes if changes else ''}. To take up the new "
        "ones, run `stream-attr apply` with this configuration, and start the worker again. Or change them back."
    )


def _changes(stored: Mapping[str, str], current: Mapping[str, str]) -> str:
    """A setting at its default may be absent from either side."""
    return "; ".join(changed_settings(dict.fromkeys(current.keys() - {ID_READING}, "") | dict(stored), current))
