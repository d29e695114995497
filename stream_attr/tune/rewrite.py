"""Puts tuned settings into a configuration's text, and leaves the rest of it, comments too, as it was."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import tomlkit

from stream_attr.config.ledger import SQLITE
from stream_attr.config.model import Config
from stream_attr.config.queries import metric_of
from stream_attr.loading import TUNED_NOTICE
from stream_attr.release.metrics.credit import CreditMetric
from stream_attr.tune.optimise import Choice

_PATHS = {
    "stream": ["state_dir"],
    "ledger": ["ssl_ca_location"],
    "kafka": ["ssl_ca_location", "ssl_certificate_location", "ssl_key_location"],
}


def rewritten(text: str, config: Config, choice: Choice, source: Path, target: Path, *, from_raw_data: bool) -> str:
    """`config` has the tunable queries. Settings that start from ones tuned on raw data keep that mark."""
    document: Any = tomlkit.parse(text.removeprefix(TUNED_NOTICE))
    privacy = document.setdefault("privacy", {})
    privacy["bound"] = choice.policy.bound
    if marked := from_raw_data or config.tuned:
        privacy["tuned_on_raw_data"] = True
    tables = [table for table in document["query"] if issubclass(metric_of(table), CreditMetric)]
    # Beside queries that were left alone, the tuned ones keep the sum of their shares.
    before, after = (Fraction(sum(query.share for query in each.queries)) for each in (config, choice))
    scale = before / after if len(tables) < len(document["query"]) else 1
    for table, old, new in zip(tables, config.queries, choice.queries, strict=True):
        if new.share * scale != old.share:
            table["share"] = _plain(new.share * scale)
        if new.value_cap != old.value_cap:
            table["value_cap"] = _plain(new.value_cap)
    if (folder := source.absolute().parent).resolve() != target.absolute().parent.resolve():
        _anchor_paths(document, folder)
    return TUNED_NOTICE * marked + tomlkit.dumps(document)


def _anchor_paths(document: Any, folder: Path) -> None:
    """Paths are relative to the file, and a copy elsewhere must not come with an empty ledger or state."""
    ledger = document.setdefault("ledger", {})
    if (url := ledger.get("url", SQLITE + "ledger.db")).startswith(SQLITE):
        ledger["url"] = SQLITE + str(folder / url.removeprefix(SQLITE))
    document.setdefault("stream", {}).setdefault("state_dir", "state")
    for section, keys in _PATHS.items():
        for key in set(keys) & set(document.get(section, ())):
            document[section][key] = str(folder / document[section][key])
    for query in document["query"]:
        if isinstance(query.get("keys_from"), str):
            query["keys_from"] = str(folder / query["keys_from"])


def _plain(number: Fraction) -> int | float:
    return int(number) if number.denominator == 1 else float(f"{float(number):.6g}")
