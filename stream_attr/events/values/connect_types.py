"""The named types of Kafka Connect and Debezium, which mean the same under Avro, JSON Schema and Connect's own JSON."""

import base64
import re
from collections.abc import Mapping
from decimal import Decimal
from enum import Enum, auto
from typing import NamedTuple

DECIMAL = "org.apache.kafka.connect.data.Decimal"
VARIABLE_SCALE_DECIMAL = "io.debezium.data.VariableScaleDecimal"
MILLIS, MICROS, NANOS = (86_400 * 10**digits for digits in (3, 6, 9))
LONGEST_DECIMAL_BYTES, MOST_PLACES = 40, 100


class Counted(Enum):
    INSTANT = auto()
    WALL_CLOCK = auto()
    DATE = auto()
    TIME_OF_DAY = auto()


class Ticks(NamedTuple):
    """A whole number that counts from midnight, or from the start of 1970."""

    counted: Counted
    in_a_day: int


TIMES = {
    "org.apache.kafka.connect.data.Date": Ticks(Counted.DATE, 1),
    "org.apache.kafka.connect.data.Time": Ticks(Counted.TIME_OF_DAY, MILLIS),
    "org.apache.kafka.connect.data.Timestamp": Ticks(Counted.INSTANT, MILLIS),
    "io.debezium.time.Date": Ticks(Counted.DATE, 1),
    **{
        f"io.debezium.time.{unit}{name}": Ticks(counted, ticks)
        # Debezium counts a DATETIME column's wall clock as if it were UTC.
        for name, counted in (("Time", Counted.TIME_OF_DAY), ("Timestamp", Counted.WALL_CLOCK))
        for unit, ticks in (("", MILLIS), ("Micro", MICROS), ("Nano", NANOS))
    },
}


def spell_decimal(packed: str, scale: int) -> str | None:
    """A big-endian signed integer in base64, over 10 to the `scale`, in the fewest digits. None if it is not one."""
    try:
        data = base64.b64decode(packed, validate=True)
    except ValueError:
        return None
    if not 0 < len(data) <= LONGEST_DECIMAL_BYTES or abs(scale) >= MOST_PLACES:
        return None
    digits = format(Decimal(f"{int.from_bytes(data, signed=True)}e{-scale}"), "f")
    return digits.rstrip("0").removesuffix(".") if "." in digits else digits


def spell_variable_scale(members: Mapping[str, object]) -> str | None:
    """Debezium's VariableScaleDecimal, which needs no schema, from a JSON object whose integers are text."""
    scale, packed = members.get("scale"), members.get("value")
    if len(members) == 2 and isinstance(scale, str) and isinstance(packed, str) and re.fullmatch("-?[0-9]{1,2}", scale):
        return spell_decimal(packed, int(scale))
    return None
