"""Fetches schemas over the REST interface of Confluent's schema registry, which others have too.

Only the word of each of the registry's addresses that it has no such schema is held against a record. Any other failure
is the registry's, and raises RegistryUnreachableError.
"""

import base64
import json
import logging
import ssl
import time
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any
from urllib.parse import quote, urlsplit

from stream_attr.config.schema_registry import RegistrySettings
from stream_attr.errors import ConfigError, RegistryUnreachableError

log = logging.getLogger(__name__)
_TIMEOUT_SECONDS = 5
# After a failure, others fail at once for this long, so that many partitions do not each wait out the timeout.
_REST_SECONDS = 1
_MAX_ANSWER_BYTES = 16 << 20
_MAX_REFERENCES = 200
# A wrong address answers 404 too, but with none of these codes.
_NOT_FOUND_CODES = (40400, 40401, 40402, 40403)


class UnusableSchemaError(Exception):
    """The records that name this schema cannot be read, now or later."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


@dataclass(frozen=True)
class Schema:
    type: str
    text: str
    # All that it refers to, at any depth, by the name under which it does. Each comes after those that it needs.
    references: dict[str, str]


class Registry:
    def __init__(self, settings: RegistrySettings) -> None:
        self._urls = list(settings.url)
        self._tls = _tls_context(settings) if any(url.startswith("https") for url in settings.url) else None
        self._headers = {"Accept": "application/vnd.schemaregistry.v1+json, application/json"}
        if settings.username:
            secret = base64.b64encode(f"{settings.username}:{settings.password or ''}".encode()).decode()
            self._headers["Authorization"] = f"Basic {secret}"
        self._failure, self._failed_at = "", -float("inf")

    def schema(self, number: int) -> Schema:
        found = self._get(f"/schemas/ids/{number}")
        kind = found.get("schemaType") or "AVRO"
        if '"type": "ENCRYPT' in json.dumps(found.get("ruleSet")):
            log.warning(
                "The schema with id %d has a rule that encrypts, and its fields are read as they are. An encrypted id "
                "may differ in every record, and then nothing is attributed. Read a topic without that rule.",
                number,
            )
        if kind == "JSON":
            return Schema(kind, found["schema"], {})
        # Protobuf schemas that come compiled need no compiler here. Not every registry can do that.
        options = "format=serialized" if kind == "PROTOBUF" else ""
        if options:
            found = self._get(f"/schemas/ids/{number}?{options}", otherwise=found)
        references: dict[str, str] = {}
        self._follow(found, options, references, set())
        return Schema(kind, found["schema"], references)

    def _follow(self, found: dict[str, Any], options: str, references: dict[str, str], seen: set[str]) -> None:
        for reference in found.get("references") or ():
            if reference["name"] in seen:
                continue
            seen.add(reference["name"])
            if len(seen) > _MAX_REFERENCES:
                raise UnusableSchemaError("bad_schema", f"it refers to over {_MAX_REFERENCES} others")
            path = f"/subjects/{quote(reference['subject'], safe='')}/versions/{int(reference['version'])}?deleted=true"
            other = self._get(path)
            other = self._get(f"{path}&{options}", otherwise=other) if options else other
            self._follow(other, options, references, seen)
            references[reference["name"]] = other["schema"]

    def _get(self, path: str, otherwise: dict[str, Any] | None = None) -> dict[str, Any]:
        """`otherwise` is the answer if the registry does not know an option in the path."""
        if time.monotonic() - self._failed_at < _REST_SECONDS:
            raise RegistryUnreachableError(self._failure)
        lacking = 0
        for url in self._urls:
            try:
                status, answer = self._request(url, path)
            except (OSError, HTTPException) as error:
                problem = f"cannot be reached ({getattr(error, 'strerror', None) or type(error).__name__})"
                continue
            if status == 200 and isinstance(answer.get("schema"), str):
                self._urls = [url, *(other for other in self._urls if other != url)]
                return answer
            if otherwise and status in (400, 422, 501):
                return otherwise
            if status == 404 and answer.get("error_code") in _NOT_FOUND_CODES:
                # This one may only lag behind the others.
                lacking += 1
                continue
            problem = f"refuses the credentials ({status})" if status in (401, 403) else f"gave no schema ({status})"
        if lacking == len(self._urls):
            raise UnusableSchemaError("unknown_schema", "the registry does not have it, or one that it refers to")
        self._failed_at = time.monotonic()
        self._failure = (
            f"The schema registry at {', '.join(self._urls)} {problem}. Check it and the [schema_registry] settings. "
            "Records with a new schema wait for it; nothing is lost or released meanwhile."
        )
        raise RegistryUnreachableError(self._failure)

    def _request(self, url: str, path: str) -> tuple[int, dict[str, Any]]:
        """Follows no redirect and uses no proxy, so the credentials go to this address alone."""
        address = urlsplit(url)
        if address.scheme == "https":
            connection: HTTPConnection = HTTPSConnection(address.netloc, timeout=_TIMEOUT_SECONDS, context=self._tls)
        else:
            connection = HTTPConnection(address.netloc, timeout=_TIMEOUT_SECONDS)
        try:
            connection.request("GET", address.path + path, headers=self._headers)
            response = connection.getresponse()
            body = response.read(_MAX_ANSWER_BYTES)
        finally:
            connection.close()
        try:
            answer = json.loads(body)
        except (ValueError, RecursionError):
            answer = None
        return response.status, answer if isinstance(answer, dict) else {}


def _tls_context(settings: RegistrySettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ssl_ca_location)
        if settings.ssl_certificate_location:
            # Without a password, OpenSSL would stop and prompt for one.
            context.load_cert_chain(settings.ssl_certificate_location, settings.ssl_key_location, "")
    except OSError as error:
        raise ConfigError(
            f"Cannot load the TLS files for the schema registry: {error.strerror}. Check the "
            "schema_registry.ssl_*_location settings; the key may not have a password."
        ) from None
    return context
