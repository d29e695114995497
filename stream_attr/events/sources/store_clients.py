"""The three calls that we make to an object store: botocore's for S3, and obstore's for Google and Azure.

obstore can reach S3 too, but it reads no profiles, and one key with `//` in it makes it give up a whole listing.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from stream_attr.errors import InputError

_RETRIES, _READ_TIMEOUT_SECONDS = 5, 60


class Entry(NamedTuple):
    key: str
    size: int
    e_tag: str | None
    modified: datetime


class StoreError(Exception):
    """The store failed, or could not be reached."""


class DeniedError(StoreError):
    """The store answered 403."""


class Client(Protocol):
    @property
    def store(self) -> Any:
        """The same bucket as an obstore store, which can upload a large object in parts."""

    def head(self, key: str) -> Entry | None: ...

    def list(self, folder: str, page: int) -> Iterator[Entry]:
        """All that is in and below a folder, asked for a page at a time."""

    def get(self, entry: Entry) -> Iterable[bytes]:
        """Fails if the object has changed."""


@contextmanager
def noticing_refusal(prefix: str = "") -> Iterator[None]:
    try:
        yield
    except StoreError as error:
        raise InputError(
            f"{prefix}The object store failed: {str(error).splitlines()[0][:400]}. Check the name, the region, the "
            "endpoint and the credentials in the environment. If the object was being replaced, run again."
        ) from None


def connect(scheme: str, bucket: str) -> Client:
    try:
        return _S3(bucket) if scheme.startswith("s3") else _Obstore(f"{scheme}://{bucket}/")
    except ImportError:
        raise InputError(f"Reading {scheme}:// needs an extra: pip install 'stream-attr[cloud]'.") from None


def _is_on(variable: str) -> bool:
    return os.getenv(variable, "").lower() in ("1", "true", "on", "yes", "y")


def s3_client() -> tuple[Any, Any]:
    """A client and its credentials, if any, as the AWS tools would have them. obstore's own variables count too."""
    from botocore import UNSIGNED, config, exceptions, session

    is_public = _is_on("AWS_SKIP_SIGNATURE")
    options = config.Config(
        signature_version=UNSIGNED if is_public else None,
        retries={"mode": "standard", "max_attempts": _RETRIES},
        read_timeout=_READ_TIMEOUT_SECONDS,
        s3={"addressing_style": "virtual"} if _is_on("AWS_VIRTUAL_HOSTED_STYLE_REQUEST") else None,
    )
    endpoint = None if os.getenv("AWS_ENDPOINT_URL_S3") or os.getenv("AWS_ENDPOINT_URL") else os.getenv("AWS_ENDPOINT")
    try:
        aws = session.Session()
        credentials = None if is_public else aws.get_credentials()
        if not is_public and credentials is None:
            raise InputError(
                "There are no AWS keys in the environment or the profile. Set AWS_PROFILE, or AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY, or set AWS_SKIP_SIGNATURE=true for a public bucket."
            )
        region = os.getenv("AWS_REGION") or None
        return aws.create_client("s3", region, endpoint_url=endpoint or None, config=options), credentials
    except (exceptions.BotoCoreError, ValueError) as error:
        raise InputError(f"The AWS settings cannot be used: {error}. Check AWS_PROFILE and its files.") from None


class _S3:
    def __init__(self, bucket: str) -> None:
        (self._client, self._credentials), self._bucket = s3_client(), {"Bucket": bucket}
        if _is_on("AWS_REQUEST_PAYER"):
            self._bucket["RequestPayer"] = "requester"

    @cached_property
    def store(self) -> Any:
        def keys() -> dict[str, Any]:
            key, secret, token = self._credentials.get_frozen_credentials()[:3]
            # botocore renews a role's keys well before they expire, if it is asked.
            soon = datetime.now(UTC) + timedelta(minutes=6)
            return {"access_key_id": key, "secret_access_key": secret, "token": token, "expires_at": soon}

        endpoint, region = self._client.meta.endpoint_url, self._client.meta.region_name
        options: dict[str, Any] = {"credential_provider": keys} if self._credentials else {"skip_signature": True}
        options |= {} if region == "aws-global" else {"region": region}
        options |= {} if endpoint.endswith(".amazonaws.com") else {"endpoint": endpoint}
        return _store(f"s3://{self._bucket['Bucket']}/", allow_http=endpoint.startswith("http://"), **options)

    @contextmanager
    def _failing(self) -> Iterator[None]:
        from botocore.exceptions import BotoCoreError, ClientError
        from urllib3.exceptions import HTTPError

        try:
            yield
        except ClientError as error:
            is_denied = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode") == 403
            raise (DeniedError if is_denied else StoreError)(str(error)) from None
        except (BotoCoreError, HTTPError) as error:
            raise StoreError(str(error)) from None

    def head(self, key: str) -> Entry | None:
        with self._failing():
            try:
                found = self._client.head_object(**self._bucket, Key=key)
            except self._client.exceptions.ClientError as error:
                if error.response["ResponseMetadata"]["HTTPStatusCode"] == 404:
                    return None
                raise
        return Entry(key, found["ContentLength"], found.get("ETag"), found["LastModified"])

    def list(self, folder: str, page: int) -> Iterator[Entry]:
        pages = self._client.get_paginator("list_objects_v2")
        with self._failing():
            for found in pages.paginate(**self._bucket, Prefix=folder and f"{folder}/", MaxKeys=page):
                for each in found.get("Contents", ()):
                    yield Entry(each["Key"].removesuffix("/"), each["Size"], each.get("ETag"), each["LastModified"])

    def get(self, entry: Entry) -> Iterator[bytes]:
        # The marker of a folder is empty, and its key has lost its last slash.
        if entry.size:
            condition = {"IfMatch": entry.e_tag} if entry.e_tag else {}
            with self._failing():
                yield from self._client.get_object(**self._bucket, Key=entry.key, **condition)["Body"].iter_chunks(
                    1 << 20
                )


def _store(url: str, *, allow_http: bool = False, **options: Any) -> Any:
    from obstore.store import from_url

    retries: Any = {"max_retries": _RETRIES, "retry_timeout": timedelta(seconds=60)}
    # The default limit of 30 s covers the whole transfer, which a large object cannot meet.
    client: Any = {"timeout": "1h", "read_timeout": f"{_READ_TIMEOUT_SECONDS}s", "allow_http": allow_http}
    return from_url(url, retry_config=retries, client_options=client, **options)


class _Obstore:
    def __init__(self, url: str) -> None:
        with self._failing():
            self.store = _store(url)

    @contextmanager
    def _failing(self) -> Iterator[None]:
        from obstore.exceptions import BaseError

        try:
            yield
        except (BaseError, OSError, ValueError) as error:
            if isinstance(error, OSError) and error.errno:
                raise
            raise (DeniedError if "403 Forbidden" in str(error) else StoreError)(str(error)) from None

    def head(self, key: str) -> Entry | None:
        with self._failing():
            try:
                return _entry(self.store.head(key))
            except FileNotFoundError:
                return None

    def list(self, folder: str, page: int) -> Iterator[Entry]:
        with self._failing():
            for found in self.store.list(folder or None, chunk_size=page):
                yield from map(_entry, found)

    def get(self, entry: Entry) -> Iterator[bytes]:
        with self._failing():
            yield from self.store.get(entry.key, options={"if_match": entry.e_tag} if entry.e_tag else None)


def _entry(found: dict[str, Any]) -> Entry:
    return Entry(found["path"], found["size"], found["e_tag"], found["last_modified"])
