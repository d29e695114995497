"""What reading one column gives."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from stream_attr.core.arrays import Mask

# For a row whose reason is one of these, the rest of its file may hold the answer to this setting.
QUESTIONS = {"ambiguous_date": "date_order", "ambiguous_number": "decimal"}
# Evidence that a value such as 1.234 was read with a decimal point, for want of a reason to doubt it.
ASSUMED_POINT = ("decimal", "assumed")


@dataclass
class Reading:
    values: NDArray[Any]
    # The unusable rows, by reason.
    faults: dict[str, Mask] = field(default_factory=dict)
    # The (setting, value) pairs that rows prove by themselves, as 13/01/2026 proves date_order = "dmy".
    evidence: set[tuple[str, str]] = field(default_factory=set)
    # The amounts that were missing, and so are 0. None if there is none.
    empty: Mask | None = None
