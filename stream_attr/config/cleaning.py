"""The `clean` tables of [input]: steps that tidy one field of a row, from that row alone."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from stream_attr.config.later import LATER, stable_repr
from stream_attr.config.table import Table, as_fraction, clean
from stream_attr.core.columns import NUMBER_FIELD
from stream_attr.errors import ConfigError

# A default for one of these would make strangers one user, separate orders one order, or invent a time.
_WITHOUT_DEFAULT = ("user_id", "id", "timestamp")


@dataclass(frozen=True)
class Cleaning:
    """The steps, in the order in which they are taken."""

    # Values that are read as empty.
    missing: tuple[str, ...] = ()
    # Columns to try, in order, where the field is empty.
    fallback: tuple[str, ...] = ()
    case: str | None = None
    default: str | None = None
    # Values whose rows are left out.
    exclude: tuple[str, ...] = ()
    # The number of decimals of an amount that is an integer in base64, as Kafka Connect writes it.
    base64_scale: int | None = None
    # Whether an id that is a whole number is spelled in plain digits, as 5003 for 5003.0. It comes before `missing`.
    digits: bool | None = field(default=None, metadata=LATER)
    # An amount's units in one of the report's: 100 for cents.
    divide_by: int | None = field(default=None, metadata=LATER)

    def __repr__(self) -> str:
        return stable_repr(self)

    @property
    def changes_values(self) -> bool:
        return self != Cleaning(exclude=self.exclude)


CLEANING_KEYS = tuple(Cleaning.__dataclass_fields__)


def read_cleaning(parent: Table, inherited: Mapping[str, Cleaning]) -> dict[str, Cleaning]:
    """A kind's own steps add to those that [input.clean] gives to both kinds."""
    table, found = parent.table("clean"), dict(inherited)
    for key in table.values:
        if not isinstance(table.typed(key), dict):
            raise table.wrong(key, 'a table of steps, such as { case = "lower" }')
        name = clean(key)
        found[name] = _steps(table.table(key, CLEANING_KEYS), name, inherited.get(name, Cleaning()))
    return found


def _steps(table: Table, field: str, inherited: Cleaning) -> Cleaning:
    def listed(key: str, otherwise: tuple[str, ...]) -> tuple[str, ...]:
        return table.texts(key) if key in table else otherwise

    is_number = field in NUMBER_FIELD.values()
    if not all(listed("fallback", ())):
        raise table.wrong("fallback", "the name of a column, or a list of them")
    for step in ("case", "digits"):
        if step in table and (is_number or field == "timestamp"):
            raise ConfigError(f"{table.label(step)} has no effect, since {field} is not text. Remove it.")
    for step in ("base64_scale", "divide_by"):
        if step in table and not is_number:
            raise ConfigError(f"{table.label(step)} is only for value and priority. Remove it.")
    return Cleaning(
        missing=listed("missing", inherited.missing),
        fallback=listed("fallback", inherited.fallback),
        case=table.optional_choice("case", ("lower", "upper")) or inherited.case,
        default=_default(table, field) if "default" in table else inherited.default,
        exclude=listed("exclude", inherited.exclude),
        base64_scale=table.whole("base64_scale", 0, 38) if "base64_scale" in table else inherited.base64_scale,
        digits=table.flag("digits") or None if "digits" in table else inherited.digits,
        divide_by=table.whole("divide_by", 1, 10**18) if "divide_by" in table else inherited.divide_by,
    )


def _default(table: Table, field: str) -> str:
    if field in _WITHOUT_DEFAULT:
        raise ConfigError(
            f"{table.label('default')} would give unrelated rows the same {field}. Name another column in "
            '`fallback`, or leave those rows out with exclude = [""].'
        )
    if field in NUMBER_FIELD.values() and as_fraction(table.typed("default")) is None:
        raise table.wrong("default", "a number, without quotes")
    if len(table.texts("default")) != 1:
        raise table.wrong("default", "a single value")
    return table.texts("default")[0]
