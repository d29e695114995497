"""The configuration file and the environment, as one tree of values."""

import codecs
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stream_attr.config.table import FromEnvironment
from stream_attr.errors import ConfigError

MAX_BYTES = 32 << 20
MAX_DEPTH = 16
PREFIX = "STREAM_ATTR_"
_LONG_DOTTED_KEY = re.compile(r"^[ \t\[]*(?:[\w\"'-]+ ?\. ?){100}", re.MULTILINE)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes declare, or that its zero bytes give away."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    if re.match(rb"(?:[^\0]\0){4}", head):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(?:\0[^\0]){4}", head) else None


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(
            f"Cannot read the configuration {path}: {error.strerror}. Check the path, or write one with "
            "`stream-attr init`."
        ) from None
    if len(data) > MAX_BYTES:
        raise ConfigError(
            f"{path} is over the limit of {MAX_BYTES >> 20} MiB. Declare fewer keys, or use privacy.delta."
        )
    try:
        return re.sub(r"\r\n?", "\n", data.decode(marked_encoding(data) or "utf-8"))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}, line {line}, is not in the UTF-8 encoding. Save the file as UTF-8.") from None


def parse_document(text: str, source: str) -> dict[str, Any]:
    too_deep = ConfigError(f"{source} nests values more than {MAX_DEPTH} deep. No setting needs that; flatten it.")
    if _LONG_DOTTED_KEY.search(text):
        raise too_deep
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise ConfigError(f"{source} is not valid TOML: {str(error)[:200]}. {_syntax_hint(text, error)}") from None
    level: list[Any] = [document]
    for _ in range(MAX_DEPTH):
        members = (item for value in level for item in (value.values() if isinstance(value, dict) else value))
        level = [item for item in members if isinstance(item, dict | list)]
    if level:
        raise too_deep
    return document


def _syntax_hint(text: str, error: ValueError) -> str:
    """Names the cause without quoting the line, which may hold a secret."""
    where = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(where[1]) - 1] if where else ""
    if "\xa0" in line:
        return "That line has a no-break space; retype its spaces."
    if re.search("[“”‘’]", line):  # noqa: RUF001
        return 'That line has typographic quotes; use plain " instead.'
    if line.lstrip().startswith("```"):
        return "Remove the Markdown code fence."
    return "Correct that line; text needs quotes, and decimals a point."


def apply_environment(document: dict[str, Any], environment: Mapping[str, str]) -> None:
    """STREAM_ATTR_STREAM__STATE_DIR sets stream.state_dir, and STREAM_ATTR_QUERY__0__SHARE the first query's share."""
    for variable, value in sorted(environment.items()):
        path = variable.removeprefix(PREFIX).lower().split("__")
        # Kubernetes makes up variables such as STREAM_ATTR_PORT for a service of this name.
        if not variable.startswith(PREFIX) or (len(path) == 1 and path[0] not in ("name", "query")):
            continue
        node: Any = document
        for step in path[:-1]:
            if isinstance(node, list):
                node = node[int(step)] if step.isdecimal() and int(step) < len(node) else None
            elif isinstance(node, dict):
                node = node.setdefault(step, {})
        if not isinstance(node, dict) or len(path) > MAX_DEPTH:
            raise ConfigError(f"{variable} names no setting. Write it as {PREFIX}SECTION__SETTING, or unset it.")
        node[path[-1]] = FromEnvironment(value)
