"""The demo's synthetic ad platform.

A *journey* is one user's meeting with one campaign: a few impressions over some days, and perhaps a conversion after
the last. Journeys tend to open on video and end on search, so attribution models disagree. A few regulars make many
journeys, so the bound removes something. People click and buy far more often than real ones, to keep the logs small.

A fifth of the users are a control group, whose ads are withheld. Some of them convert all the same, so the ads' true
effect is known: it is TRUE_LIFT.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from stream_attr.core.arrays import Ints
from stream_attr.core.calendar import DAY

_CAMPAIGNS = pl.DataFrame(
    [
        # Its share of the journeys, their chance to convert, a usual order, the cap on one, and a journey's price.
        ("bikes", "winter-sale", 0.17, 0.40, 120, 250, 11.0),
        ("bikes", "e-bikes", 0.06, 0.18, 170, 350, 13.0),
        ("books", "new-year", 0.26, 0.54, 24, 50, 3.0),
        ("books", "audiobooks", 0.13, 0.32, 14, 30, 2.5),
        ("books", "poetry", 0.01, 0.01, 12, 30, 1.0),
        ("coffee", "subscriptions", 0.24, 0.50, 32, 70, 4.5),
        ("coffee", "grinders", 0.13, 0.24, 70, 150, 6.0),
    ],
    ["advertiser_id", "campaign", "share", "chance", "order", "value_cap", "price"],
    orient="row",
)
# Each publisher's share of the impressions that open a journey, and of the later ones.
_PUBLISHERS = {
    "search": (0.14, 0.52),
    "social": (0.28, 0.25),
    "video": (0.33, 0.09),
    "news": (0.17, 0.11),
    "podcasts": (0.078, 0.029),
    "games": (0.002, 0.001),
}
_JOURNEYS, _CLICK_RATE = 90_000, 0.3
# The control group's journeys, and how much likelier a journey is to convert if its ads are shown.
_WITHHELD_JOURNEYS, TRUE_LIFT = 22_500, 0.25
_USERS, _REGULARS, _REGULARS_SHARE = 400_000, 700, 0.24
_MINUTE = DAY // 1440


class Logs(NamedTuple):
    impressions: pl.DataFrame
    conversions: pl.DataFrame
    # The ads that the control group would have seen.
    withheld: pl.DataFrame


def campaign_table() -> pl.DataFrame:
    """What the platform sells, which it knows without looking at any log."""
    return _CAMPAIGNS.select("advertiser_id", pl.col("campaign").alias("impression.campaign"), "value_cap")


def spend_table(start: int, end: int) -> pl.DataFrame:
    """What each campaign bought each day."""
    pace = _pace(start, end)
    days = pl.DataFrame({"date": _times(start + np.arange(len(pace)) * DAY).dt.date(), "pace": pace})
    spend = pl.col("pace") * pl.col("share") * _JOURNEYS * pl.col("price")
    return days.join(_CAMPAIGNS, how="cross", maintain_order="left_right").select(
        "date", "advertiser_id", "campaign", spend=spend.round(2)
    )


def make_logs(start: int, end: int, seed: int) -> Logs:
    random = np.random.default_rng(seed)
    views, conversions = _journeys(random, start, end, 1.0, "test")
    withheld, unaided = _journeys(random, start, end, _WITHHELD_JOURNEYS / _JOURNEYS, "control")
    clicks = views.filter(random.random(views.height) < _CLICK_RATE).with_columns(
        pl.col("timestamp").dt.offset_by("20s"), type=pl.lit("click")
    )
    return Logs(
        _with_ids(pl.concat([views, clicks]), f"i{seed}-"),
        _with_ids(pl.concat([conversions, unaided]), f"c{seed}-"),
        _with_ids(withheld, f"w{seed}-"),
    )


def _journeys(
    random: np.random.Generator, start: int, end: int, size: float, arm: str
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The views and the conversions of one arm, which is `size` times the test arm and alike in all else."""
    count, everyone, regulars = (round(number * size) for number in (_JOURNEYS, _USERS, _REGULARS))
    first_user, chance = (0, 1.0) if arm == "test" else (_USERS, 1 / (1 + TRUE_LIFT))
    pace = _pace(start, end)
    ends = start + random.choice(len(pace), count, p=pace) * DAY + random.integers(0, DAY, count)
    regular = random.random(count) < _REGULARS_SHARE
    users = np.where(regular, random.integers(0, regulars, count), random.integers(0, everyone, count))
    campaigns = random.choice(_CAMPAIGNS.height, count, p=_CAMPAIGNS["share"].to_numpy())
    journeys = _CAMPAIGNS[campaigns].with_columns(user_id="u" + pl.Series(first_user + users).cast(pl.String))

    lengths = 1 + random.poisson(1.2, count)
    journey = np.repeat(np.arange(count), lengths)
    position = np.arange(len(journey)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    steps = random.exponential(DAY, count).astype(np.int64)
    times = ends[journey] - (lengths[journey] - 1 - position) * steps[journey] - _MINUTE
    opening, later = (
        random.choice(len(_PUBLISHERS), len(journey), p=shares) for shares in zip(*_PUBLISHERS.values(), strict=True)
    )
    impressions = journeys[journey].select(
        timestamp=_times(np.maximum(times, start)),
        user_id="user_id",
        advertiser_id="advertiser_id",
        publisher_id=pl.Series(list(_PUBLISHERS)).gather(np.where(position == 0, opening, later)),
        campaign="campaign",
        type=pl.lit("view"),
        arm=pl.lit(arm),
    )
    # The logs open at `start`, so the first journeys have only their later views.
    impressions = impressions.filter((times >= start) | (position == lengths[journey] - 1))
    conversions = journeys.select(
        timestamp=_times(ends),
        user_id="user_id",
        advertiser_id="advertiser_id",
        value=(pl.col("order") * pl.Series(random.lognormal(0, 0.5, count))).round(2),
    ).filter(random.random(count) < chance * journeys["chance"].to_numpy())
    return impressions, conversions


def shop_exports(logs: Logs) -> dict[str, pl.DataFrame]:
    """One advertiser's part of the logs, as its own tools would export it. By file name."""
    clicks = logs.impressions.filter(advertiser_id="coffee", type="view")
    orders = logs.conversions.filter(advertiser_id="coffee").join(
        logs.withheld, on="user_id", how="anti", maintain_order="left"
    )
    return {
        "clicks.csv": clicks.select(
            click_id="id", click_time="timestamp", customer_id="user_id", channel="publisher_id", campaign="campaign"
        ),
        "orders.csv": orders.select(order_id="id", created_at="timestamp", customer_id="user_id", order_total="value"),
    }


def _pace(start: int, end: int) -> np.ndarray:
    """Each day's share of the traffic, which grows and has a weekly beat."""
    days = np.arange((end - start) // DAY)
    pace = (1 + 0.25 * np.sin(days * 2 * np.pi / 7)) * (1 + 0.8 * days / len(days))
    return np.asarray(pace / pace.sum())


def _times(instants: Ints) -> pl.Series:
    return pl.Series(instants).cast(pl.Datetime("us"))


def _with_ids(events: pl.DataFrame, prefix: str) -> pl.DataFrame:
    ids = prefix + pl.int_range(pl.len()).cast(pl.String)
    return events.sort("timestamp", maintain_order=True).select(ids.alias("id"), pl.all())
