"""Checks a whole configuration."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stream_attr.config.inputs import read_inputs
from stream_attr.config.kafka import read_kafka
from stream_attr.config.ledger import read_ledger
from stream_attr.config.measurement import PRIVACY_KEYS, RELEASE_KEYS, read_period, read_policy, read_profile_share
from stream_attr.config.model import Config
from stream_attr.config.queries import read_queries
from stream_attr.config.schema_registry import read_registry
from stream_attr.config.stream import read_stream
from stream_attr.config.table import Table

_SECTIONS = (
    "name",
    "attribution",
    "privacy",
    "release",
    "query",
    "input",
    "ledger",
    "kafka",
    "schema_registry",
    "stream",
)


def build_config(document: Mapping[str, Any], folder: Path) -> Config:
    root = Table("", document, folder, _SECTIONS)
    name = root.text("name")
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,199}", name):
        raise root.wrong("name", "up to 200 ASCII letters, digits, '.', '_' or '-', because it names Kafka topics")
    privacy = root.table("privacy", PRIVACY_KEYS)
    period = read_period(root, privacy)
    policy = read_policy(root, privacy, period)
    return Config(
        name=name,
        policy=policy,
        period=period,
        queries=read_queries(root, folder, policy, period),
        epsilon=privacy.number("epsilon", 1e-9, 1e12) if "epsilon" in privacy else None,
        delta=privacy.number("delta", 0, 0.5, default=0),
        inputs=read_inputs(root),
        ledger=read_ledger(root, folder),
        kafka=read_kafka(root, name),
        stream=read_stream(root),
        joint=root.table("release", RELEASE_KEYS).flag("joint"),
        profile_share=read_profile_share(privacy),
        tuned=privacy.flag("tuned_on_raw_data"),
        schema_registry=read_registry(root),
        document=document,
    )
