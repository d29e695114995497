"""How conversions are attributed and bounded."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Literal, assert_never, get_args

from stream_attr.core.calendar import DAY, FOREVER

Rule = Literal["last_touch", "first_touch", "uniform", "time_decay", "u_shaped", "positional", "priority"]
Unit = Literal["user", "user_advertiser", "user_publisher", "user_publisher_advertiser", "impression", "conversion"]
Enforcement = Literal["pre", "post", "admission"]

RULES: tuple[Rule, ...] = get_args(Rule)
UNITS: tuple[Unit, ...] = get_args(Unit)
ENFORCEMENTS: tuple[Enforcement, ...] = get_args(Enforcement)

# One conversion's credit. Every path length up to 16 and every four-digit decimal share divides it.
ONE = 720_720 * 10_000
# The largest bound whose credit fits in 64 bits.
MAX_BOUND = 10**9
_LEAST_OUTER_BOUND = 64
ANY_TYPE = "*"

# The fields that name a scope, for the units where events share one.
SCOPE_FIELDS: dict[Unit, tuple[str, ...]] = {
    "user": ("user_id",),
    "user_advertiser": ("user_id", "advertiser_id"),
    "user_publisher": ("user_id", "publisher_id"),
    "user_publisher_advertiser": ("user_id", "advertiser_id", "publisher_id"),
}


@dataclass(frozen=True)
class Positions:
    """Weights by path length; other lengths share credit between the first, the middle and the last."""

    by_length: Mapping[int, tuple[Fraction, ...]] = field(default_factory=dict)
    first_middle_last: tuple[Fraction, Fraction, Fraction] | None = None


U_SHAPE = Positions(first_middle_last=(Fraction(2, 5), Fraction(1, 5), Fraction(2, 5)))


@dataclass(frozen=True)
class Policy:
    rule: Rule = "last_touch"
    unit: Unit = "user_advertiser"
    enforcement: Enforcement = "post"
    bound: int = 1
    # By impression type. A type with no entry, where there is none for ANY_TYPE, earns no credit.
    lookbacks: Mapping[str, int] = field(default_factory=lambda: {ANY_TYPE: 30 * DAY})
    id_memory: int = FOREVER
    include_simultaneous: bool = False
    half_life: int = 7 * DAY
    positions: Positions = U_SHAPE
    priorities: Mapping[str, float] | None = None
    # How far behind the watermark an event may be dated, and still count.
    accept_late: int = 0
    # Whether scopes go on counting past the bound, for the profile.
    profiled: bool = False
    # The values, by field, of the impressions that were withheld from a control group. Those lie on no path.
    holdout: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # The share of people that the platform meant to withhold.
    holdout_share: Fraction | None = None

    @property
    def outer_bound(self) -> int:
        """How many of a scope's conversions are counted at all. The queries get only the first `bound`."""
        return min(max(_LEAST_OUTER_BOUND, 4 * self.bound), MAX_BOUND) if self.profiled else self.bound

    @property
    def longest_lookback(self) -> int:
        return max(self.lookbacks.values())

    @property
    def impression_only_unit(self) -> bool:
        match self.unit:
            case "user_publisher" | "user_publisher_advertiser" | "impression":
                return True
            case "user" | "user_advertiser" | "conversion":
                return False
            case _:
                assert_never(self.unit)

    @property
    def user_unit(self) -> bool:
        """Whether a unit holds a user's events of both kinds."""
        return self.unit in ("user", "user_advertiser")

    @property
    def admission_memory(self) -> int:
        """How long a budget outlives its epoch. Under admission it says which of that epoch's impressions count."""
        return self.longest_lookback + self.accept_late if self.enforcement == "admission" else 0

    @property
    def counts_conversions(self) -> bool:
        """Whether the bound is simply a count of each scope's attributed conversions."""
        return self.user_unit and self.enforcement != "admission"

    @property
    def needs_whole_user(self) -> bool:
        """Whether impressions of one advertiser can decide the credit of another's conversions by merely existing."""
        return self.enforcement == "admission" and self.unit in ("user", "user_publisher")

    @property
    def impression_fields(self) -> set[str]:
        """The optional fields that attribution reads."""
        fields = set() if set(self.lookbacks) == {ANY_TYPE} else {"type"}
        if self.rule == "priority":
            fields.add("priority" if self.priorities is None else "type")
        return fields | set(self.holdout)
