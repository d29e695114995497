"""Finds a column's type in the schemas that Kafka Connect writes for JSON: its own, and JSON Schema."""

from typing import Any, NamedTuple

from stream_attr.events.table import MAX_NESTING, loose
from stream_attr.events.values.connect_types import DECIMAL

# A map whose keys are not text. Connect writes it as a list of pairs, in which a path finds no key.
PAIRS = "map with keys that are not text"
_UNREADABLE = (ValueError, LookupError, TypeError, AttributeError, StopIteration, OverflowError)


class JsonType(NamedTuple):
    # As Connect names it: "int64", "bytes", "struct" and so on.
    base: str
    # The logical type, such as "io.debezium.time.Date", or "".
    name: str = ""
    # For a decimal, its places, and the key under which it stands in the record.
    scale: int | None = None
    key: str = ""

    def __str__(self) -> str:
        return f"Connect {self.name or self.base}"


def in_connect_schema(schema: Any, path: str) -> JsonType | None:
    try:
        node, key, steps = schema, "", path.split(".")
        for place, step in enumerate(steps):
            if node["type"] == "map" and node["keys"]["type"] != "string":
                by_position = step.isdecimal() and steps[place + 1 : place + 2] in (["0"], ["1"])
                return None if by_position else JsonType(PAIRS)
            if node["type"] in ("array", "map"):
                node, key = (node["items"], "") if node["type"] == "array" else (node["values"], step)
            else:
                node = next(field for field in node["fields"] if loose(field["field"]) == loose(step))
                key = node["field"]
        return _typed(node.get("type", ""), node.get("name"), node.get("parameters"), key)
    except _UNREADABLE:
        return None


def in_json_schema(schema: Any, path: str) -> JsonType | None:
    """Only the types that Connect's converter marks as its own, since any schema may have a title."""
    try:
        node, key = _resolved(schema, schema), ""
        for step in path.split("."):
            if "items" in node:
                node, key = node["items"], ""
            else:
                key = next((key for key in node.get("properties", ()) if loose(key) == loose(step)), "")
                node, key = node["properties"][key] if key else node["additionalProperties"], key or step
            node = _resolved(node, schema)
        name = title if (title := node.get("title", "")).startswith(("org.apache.kafka.", "io.debezium.")) else ""
        if not name and "connect.type" not in node:
            return None
        return _typed(node.get("connect.type") or node.get("type", ""), name, node.get("connect.parameters"), key)
    except _UNREADABLE:
        return None


def _resolved(node: Any, root: Any) -> Any:
    """Follows references within the schema, and passes over the null in an optional type."""
    for _ in range(MAX_NESTING):
        choices = [each for each in node.get("oneOf") or node.get("anyOf") or () if each.get("type") != "null"]
        if len(choices) == 1:
            node = choices[0]
        elif node.get("$ref", "").startswith("#/"):
            steps, node = node["$ref"].split("/")[1:], root
            for step in steps:
                node = node[step]
        else:
            break
    return node


def _typed(base: object, name: object, parameters: Any, key: object) -> JsonType:
    if name == DECIMAL:
        return JsonType(str(base), DECIMAL, int(parameters["scale"]), str(key))
    return JsonType(str(base), str(name or ""))
