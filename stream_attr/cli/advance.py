"""stream-attr advance"""

from argparse import Namespace

from stream_attr.cli.console import given_logs, say
from stream_attr.cli.outcome import running, show
from stream_attr.core.calendar import iso
from stream_attr.loading import load_config
from stream_attr.nightly.job import run_advance
from stream_attr.nightly.summary import about_withholding
from stream_attr.reports.selection import read_instant

# The run did its work, but a scheduler should raise an alert.
_WITHHELD = 3


def run(arguments: Namespace) -> int:
    config = load_config(arguments.config)
    until = None if arguments.until is None else read_instant(arguments.until, config)
    with running(config, arguments) as options:
        advanced = run_advance(config, given_logs(arguments), until, options)
    if advanced.span:
        verb = "This would release" if arguments.dry_run else "The report holds"
        say(f"{verb} the windows from {iso(advanced.span[0])} to {iso(advanced.span[1])}.")
    elif advanced.withheld_until is None:
        say("There is no window to release.")
    show(config, advanced, arguments.out, nightly=True)
    if advanced.withheld_until is None:
        return 0
    say(f"stream-attr: {about_withholding(advanced.withheld_until)}")
    return _WITHHELD
