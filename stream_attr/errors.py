"""Errors that a user can act on. Each message names the cause and the remedy."""

import json
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

# The remedy for whatever a stream has lost.
RECOVER = "Stop the workers and run `stream-attr recover`."


class StreamAttrError(Exception):
    """The base of every error that is not a bug of ours."""


class ConfigError(StreamAttrError):
    """A setting is missing or malformed, or the settings together give no guarantee."""


class InputError(StreamAttrError):
    """A log cannot be read, is ambiguous, or has too many unusable rows."""


class LedgerError(StreamAttrError):
    """The ledger cannot be used or trusted, so nothing is released."""


class AlreadyReleasedError(LedgerError):
    """The period was released before, from other data or settings."""


class BudgetError(LedgerError):
    """The release would take its account past `max_epsilon` or `max_delta`."""


class LedgerUnreachableError(LedgerError):
    """The ledger does not answer. Trying again may succeed."""


class StateError(StreamAttrError):
    """The state of nightly runs is in use, missing, old or corrupt, so nothing is released."""


class StreamError(StreamAttrError):
    """A stream cannot go on without losing or doubling events."""


class BrokerUnreachableError(StreamAttrError):
    """Kafka does not answer. Trying again may succeed."""


class RegistryUnreachableError(StreamAttrError):
    """The schema registry does not answer. Trying again may succeed."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence to append to a message about the unknown `name`."""
    choices = sorted(known)
    if nearest := get_close_matches(name[:100].lower(), choices, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(choices[:30])}."


def respelling(name: str, known: Iterable[str]) -> str:
    """Like `suggestion`, for ids. A similar id is somebody else's, so only another case or spacing is proposed."""

    def folded(text: str) -> str:
        return "".join(unicodedata.normalize("NFKC", text).casefold().split())

    same = sorted(each for each in known if folded(each) == folded(name))
    return f"Did you mean {excerpt(same[0])}?" if same else ""


def excerpt(value: object) -> str:
    """Users' text, quoted and cut short, with no control characters left for a terminal to obey."""
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def as_setting(text: str) -> str:
    """Users' text as a TOML string, for a remedy that they can paste. Text too long for a message gives "VALUE"."""
    spelled = json.dumps(text, ensure_ascii=False)
    return spelled if len(spelled) <= 140 and spelled.isprintable() else '"VALUE"'


@contextmanager
def naming(path: object) -> Iterator[None]:
    """A failed write names no file, unlike a failed open. This puts `path` into such an error."""
    try:
        yield
    except OSError as error:
        if error.filename is None:
            error.strerror, error.filename = error.strerror or str(error), str(path)
        raise


def describe(error: StreamAttrError | OSError) -> str:
    if isinstance(error, StreamAttrError):
        return str(error)
    place = f": {error.filename}" if error.filename else ""
    return f"{error.strerror or error}{place}. Check the path, its permissions and the free space."
