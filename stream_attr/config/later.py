"""Adds a setting to [input] without changing the repr of a configuration that does not use it.

Nightly runs store a digest of that repr, and take another digest for a changed mapping.
"""

from dataclasses import fields
from typing import Any

# The metadata of a field that was added after version 0.2. It is false or empty until it is set.
LATER = {"later": True}


def stable_repr(settings: Any) -> str:
    shown = (
        each for each in fields(settings) if each.repr and (each.metadata != LATER or getattr(settings, each.name))
    )
    return f"{type(settings).__name__}({', '.join(f'{each.name}={getattr(settings, each.name)!r}' for each in shown)})"
