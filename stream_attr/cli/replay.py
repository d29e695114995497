"""stream-attr replay"""

from argparse import Namespace

from stream_attr.cli.console import given_logs
from stream_attr.cli.outcome import running, show
from stream_attr.loading import load_config
from stream_attr.runs.replay.job import run_replay


def run(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    with running(config, arguments) as options:
        outcome = run_replay(config, given_logs(arguments), options)
    show(config, outcome, arguments.out)
