"""stream-attr init"""

from argparse import Namespace
from datetime import UTC, date, datetime, timedelta
from importlib.resources import files
from string import Template

from stream_attr.cli.console import say
from stream_attr.errors import ConfigError
from stream_attr.events.draft import draft_mapping

_EXAMPLE_MAPPING = """# For logs with other column names. `stream-attr init --from FILE` drafts this.
# [input.impressions]
# where = { interaction = "impression" }
# columns = { timestamp = "time", user_id = ["ip", "device"], publisher_id = "channel" }
# constants = { advertiser_id = "shop" }"""


def run(arguments: Namespace) -> None:
    if arguments.config.exists():
        raise ConfigError(f"{arguments.config} exists already. Name another file with -c, or remove it.")
    draft = draft_mapping(arguments.logs) if arguments.logs else None
    today = datetime.now(UTC).date()
    first, last = (draft and draft.dates) or (today, today)
    start, end = first.replace(day=1), _next_month(last)
    template = Template(files(__package__).joinpath("template.toml").read_text(encoding="utf-8"))
    text = template.substitute(start=start, end=end, mapping=draft.toml if draft else _EXAMPLE_MAPPING)
    arguments.config.write_text(text, encoding="utf-8")
    for note in draft.notes if draft else ():
        say(f"Note: {note}")
    say(
        f"Wrote {arguments.config}, reporting on {start} to {end}. Review it, then run `stream-attr check -c "
        f"{arguments.config}`."
    )


def _next_month(day: date) -> date:
    return (day.replace(day=1) + timedelta(days=31)).replace(day=1)
