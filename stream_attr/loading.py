"""Reads a configuration from its file, the environment and the tables of keys that it names."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stream_attr.config.document import apply_environment, parse_document, read_text
from stream_attr.config.load import build_config
from stream_attr.config.model import Config
from stream_attr.config.queries import MAX_QUERIES, metric_of, table_fields
from stream_attr.config.table import Table
from stream_attr.errors import ConfigError, InputError

# `tune` puts this above its output. Files from before `privacy.tuned_on_raw_data` have only this to go by.
TUNED_NOTICE = (
    "# The bound, caps and shares were tuned on raw data. That choice is NOT private, and is not covered by epsilon.\n"
)


def load_config(path: str | os.PathLike[str], *, environment: Mapping[str, str] | None = None) -> Config:
    """Reads a TOML file. `STREAM_ATTR_*` variables, from `os.environ` by default, override it."""
    file = Path(path)
    text, folder = read_text(file), file.absolute().parent
    document = parse_document(text, str(file))
    if text.startswith(TUNED_NOTICE) and isinstance(document.get("privacy"), dict):
        document["privacy"].setdefault("tuned_on_raw_data", True)
    apply_environment(document, os.environ if environment is None else environment)
    _inline_key_tables(document, folder)
    return build_config(document, folder)


def _inline_key_tables(document: dict[str, Any], folder: Path) -> None:
    """Puts each table's columns in place of its path, so that a stored document needs no other file."""
    queries, known = document.get("query"), dict[object, dict[str, list[Any]]]()
    for number, values in enumerate(queries[:MAX_QUERIES] if isinstance(queries, list) else ()):
        query = Table(f"query[{number}]", values if isinstance(values, dict) else {}, folder)
        if not isinstance(query.typed("keys_from"), str):
            continue
        # Imported here, so that a configuration without such a table does not wait for the readers.
        from stream_attr.events.key_file import read_key_file

        wanted = query.path("keys_from"), table_fields(query), metric_of(values).sums_values
        try:
            if wanted not in known:
                known[wanted] = read_key_file(*wanted) if wanted[1] else {}
        except InputError as error:
            raise ConfigError(f"{query.label('keys_from')}: {error}") from None
        values["keys_from"] = known[wanted]
