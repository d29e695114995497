"""Builds the descriptors of a registry's Protobuf schema, which comes compiled or as source, in a pool of its own.

A registry lists no reference for the files that it has built in: Google's well-known types, those of `google/type`, and
a few of its own.
"""

import base64
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator, Mapping
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from stream_attr.errors import ConfigError

try:
    from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto, FileDescriptorSet
    from google.protobuf.descriptor_pool import DescriptorPool
    from google.protobuf.message import DecodeError
    from google.protobuf.message_factory import GetMessageClass
except ImportError:
    raise ConfigError("A topic holds Protobuf records. Install 'stream-attr[protobuf]' to read them.") from None

__all__ = ["Descriptors", "FieldDescriptorProto", "FileDescriptorProto", "descriptors_of", "in_plain_form"]
_OWN = "_own.proto"
_CONFLUENT_SOURCES = {
    "confluent/meta.proto": """package confluent; import "google/protobuf/descriptor.proto";
        message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }"""
    + "".join(
        f"extend google.protobuf.{owner}Options {{ Meta {option}_meta = 1088; }}"
        for owner, option in (
            *(("File", "file"), ("Message", "message"), ("Field", "field")),
            *(("Enum", "enum"), ("EnumValue", "enum_value")),
        )
    ),
    "confluent/type/decimal.proto": "package confluent.type; message Decimal {}",
    "confluent/type/variant.proto": "package confluent.type; message Variant {}",
}
_COMPILER_SECONDS = 60


class Descriptors(NamedTuple):
    own: Any
    # The files whose types the registry did not describe.
    built_in: frozenset[str]


def descriptors_of(text: str, references: Mapping[str, str]) -> Descriptors:
    try:
        given = {**references, _OWN: text}.items()
        files = {name: FileDescriptorProto.FromString(base64.b64decode(each, validate=True)) for name, each in given}
        described = set(files)
    except (ValueError, DecodeError):
        files = {file.name: file for file in _compile(text, references)}
        described = {name for name in files if name in references or not name.startswith("google/type/")}
    pool, added = DescriptorPool(), set[str]()

    def add(name: str) -> bool:
        if name not in added:
            if (file := files.get(name) or _googles_file(name)) is None:
                return False
            added.add(name)
            files[name], file.name = file, name
            if missing := [each for each in file.dependency if not add(each)]:
                for opaque in _doing_without(missing, file, files):
                    files.setdefault(opaque.name, opaque)
                    add(opaque.name)
            # They say nothing of a record, and may name types that are not here.
            file.ClearField("service")
            pool.Add(file)
        return True

    add(_OWN)
    return Descriptors(pool.FindFileByName(_OWN), frozenset(added - described))


def in_plain_form(message: Any, data: bytes) -> bytes | None:
    """The message as the library reads it: its parts merged, and one field of each `oneof`."""
    try:
        return bytes(GetMessageClass(message).FromString(data).SerializePartialToString())
    except DecodeError:
        return None


def _googles_file(name: str) -> Any:
    if not (match := re.fullmatch(r"google/(protobuf|type)/([a-z_]+)\.proto", name)):
        return None
    if match[1] == "type":
        _common_types()
    try:
        return FileDescriptorProto.FromString(
            import_module(f"google.{match[1]}.{match[2]}_pb2").DESCRIPTOR.serialized_pb
        )
    except ImportError:
        return None


def _common_types() -> Path:
    try:
        return Path(str(import_module("google.type.money_pb2").__file__)).parent
    except ImportError:
        raise ConfigError("A Protobuf schema imports google/type. Install 'stream-attr[protobuf]' again.") from None


def _doing_without(missing: list[str], file: Any, files: Mapping[str, Any]) -> Iterator[Any]:
    """Takes imports that only the registry has out of the file, and gives an empty message for each type from them."""
    imports = [each for each in file.dependency if each not in missing]
    public = [file.dependency[place] for place in file.public_dependency]
    for part in ("dependency", "public_dependency", "weak_dependency", "extension"):
        file.ClearField(part)
    file.dependency.extend(imports)
    file.public_dependency.extend(place for place, each in enumerate(imports) if each in public)
    known = [name for other in list(files.values()) for name, _ in _types(f".{other.package}".rstrip("."), other)]
    for _, message in _types("", file):
        for field in getattr(message, "field", ()):
            name = field.type_name.removeprefix(".")
            if name and not any(each.endswith(f".{name}") for each in known):
                if field.type == FieldDescriptorProto.TYPE_ENUM:
                    field.type = FieldDescriptorProto.TYPE_INT32
                    field.ClearField("type_name")
                    field.ClearField("default_value")
                    continue
                package, _, own = name.rpartition(".")
                opaque = FileDescriptorProto(name=f"_opaque/{name}", package=package, message_type=[{"name": own}])
                file.dependency.extend({opaque.name} - set(file.dependency))
                yield opaque


def _types(scope: str, owner: Any) -> Iterator[tuple[str, Any]]:
    yield from ((f"{scope}.{enum.name}", enum) for enum in owner.enum_type)
    for message in owner.message_type if isinstance(owner, FileDescriptorProto) else owner.nested_type:
        yield f"{scope}.{message.name}", message
        yield from _types(f"{scope}.{message.name}", message)


def _compile(text: str, references: Mapping[str, str]) -> list[Any]:
    if find_spec("grpc_tools") is None:
        raise ConfigError("The registry gives Protobuf schemas as source. Install 'stream-attr[protobuf]' for that.")
    sources = {name: f'syntax = "proto3"; {source}' for name, source in _CONFLUENT_SOURCES.items()}
    sources |= {**references, _OWN: text}
    with TemporaryDirectory(prefix="stream-attr-") as folder:
        if any("google/type/" in source for source in sources.values()):
            shutil.copytree(_common_types(), Path(folder, "google/type"), ignore=shutil.ignore_patterns("*.py*", "__*"))
        for name, source in sources.items():
            if not re.fullmatch(r"(?:\w[\w.\-]{0,99}/){0,20}\w[\w.\-]{0,99}", name):
                raise ValueError(f"it imports {name}, which is no relative path")
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).unlink(missing_ok=True)
            Path(folder, name).write_text(source, encoding="utf-8")
        flags = ["-I.", "--include_imports", "--descriptor_set_out=.compiled", _OWN]
        # -P keeps the schemas' folder off the path from which Python imports.
        command = [sys.executable, "-P", "-m", "grpc_tools.protoc", *flags]
        ran = subprocess.run(command, cwd=folder, capture_output=True, timeout=_COMPILER_SECONDS, check=False)
        if ran.returncode < 0:
            raise OSError(f"protoc was ended by signal {-ran.returncode}")
        if ran.returncode:
            raise ValueError(ran.stderr.decode(errors="replace").strip())
        return list(FileDescriptorSet.FromString(Path(folder, ".compiled").read_bytes()).file)
