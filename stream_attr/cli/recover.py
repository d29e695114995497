"""stream-attr recover"""

from argparse import Namespace
from contextlib import AbstractContextManager

from stream_attr.cli.console import ProgressLine, paragraphs
from stream_attr.config.model import Config
from stream_attr.loading import load_config
from stream_attr.nightly import recovery as nights
from stream_attr.stepping.diagnosis import Diagnosis


def run(arguments: Namespace) -> int:
    config = load_config(arguments.config)
    with ProgressLine() as progress, _diagnose(config, progress, arguments.logs) as diagnosis:
        print(paragraphs([diagnosis.summary, *map(str, diagnosis.offers)]), flush=True)
        if diagnosis.offers and (arguments.yes or arguments.withhold or arguments.charge_again):
            accept = diagnosis.chosen(withhold=arguments.withhold, charge_again=arguments.charge_again)
            print(f"\n{accept()}")
        return 0


def _diagnose(config: Config, progress: ProgressLine, places: list[str]) -> AbstractContextManager[Diagnosis]:
    if nights.is_nightly(config):
        return nights.diagnose(config, progress, places)
    # Nightly runs need not load the Kafka clients.
    from stream_attr.stream.commands import recover as stream

    return stream.diagnose(config)
