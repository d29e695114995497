"""stream-attr erase"""

from argparse import Namespace
from pathlib import Path

import polars as pl

from stream_attr.cli.console import paragraphs
from stream_attr.config.model import Config
from stream_attr.core.columns import KINDS
from stream_attr.errors import InputError
from stream_attr.events.values.digits import plain_digits
from stream_attr.events.values.text import clean_text
from stream_attr.loading import load_config
from stream_attr.nightly import erasing
from stream_attr.nightly.recovery import is_nightly

_MOST_BYTES = 256 << 20


def run(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    users = _read_ids(arguments.users, config)
    if is_nightly(config):
        receipt = erasing.erase(config, users)
    else:
        # A nightly job need not load the Kafka clients.
        from stream_attr.stream.commands.erase import erase
        from stream_attr.stream.kafka.connection import silence_libraries

        silence_libraries()
        receipt = erase(config, users)
    print(paragraphs(list(receipt.paragraphs())))


def _read_ids(path: Path, config: Config) -> pl.Series:
    """Each id once, spelled as it would be read from a log. No message quotes one."""
    with path.open("rb") as file:
        data = file.read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise InputError(f"{path} is over the limit of {_MOST_BYTES >> 20} MiB. Split it, and erase each part.")
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path} is not text in UTF-8. Save it so, with one user id on each line. Nothing was erased.")
    ids = clean_text(pl.Series("user_id", text.replace("\r", "\n").split("\n"))).drop_nulls()
    if ids.is_empty():
        raise InputError(f"{path} has no id. Write one user id on each line. Nothing was erased.")
    with_digits = {bool(config.inputs[kind].cleaning("user_id").digits) for kind in KINDS}
    ids = pl.concat([plain_digits(ids).drop_nulls() if digits else ids for digits in with_digits])
    spelled = {None: ids, "lower": ids.str.to_lowercase(), "upper": ids.str.to_uppercase()}
    cases = {config.inputs[kind].cleaning("user_id").case for kind in KINDS}
    return pl.concat([spelled[case] for case in cases]).unique()
