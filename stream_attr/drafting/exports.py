"""The common exports: how each is recognised, and where it keeps the fields. Each list has the best column first."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from stream_attr.core.columns import Kind
from stream_attr.drafting.names import spelled

Choices = Mapping[str, tuple[str, ...]]


@dataclass(frozen=True)
class Export:
    name: str
    # A file is this export if it has a column from each of these groups.
    marks: tuple[tuple[str, ...], ...]
    # By field. `own` comes before `columns`.
    columns: Choices
    own: Mapping[Kind, Choices] = field(default_factory=dict)
    # The values that select each kind's rows, by column. The first column that the file has is used.
    where: Mapping[Kind, Choices] = field(default_factory=dict)
    only: Kind | None = None
    # User ids that stand for nobody.
    nobody: tuple[str, ...] = ()
    caution: str | None = None
    # Its amounts are whole numbers of the currency's smallest unit, unless they are written with decimals.
    in_cents: bool = False

    def choices(self, kind: Kind, name: str) -> tuple[str, ...]:
        return (*self.own.get(kind, {}).get(name, ()), *self.columns.get(name, ()))


EXPORTS = (
    Export(
        "a GA4 export",
        (("user_pseudo_id",), ("event_name",)),
        {
            "timestamp": ("event_timestamp",),
            "user_id": ("user_pseudo_id", "user_id"),
            "publisher_id": (
                "collected_traffic_source.manual_source",
                "event_params.source",
                "session_traffic_source_last_click.manual_campaign.source",
                "traffic_source.source",
            ),
            "value": ("ecommerce.purchase_revenue", "event_params.value", "event_value_in_usd"),
        },
        own={"conversion": {"id": ("ecommerce.transaction_id", "event_params.transaction_id")}},
        where={
            "impression": {"event_name": ("session_start", "page_view", "campaign_details", "firebase_campaign")},
            "conversion": {"event_name": ("purchase", "in_app_purchase")},
        },
    ),
    Export(
        "a Snowplow export",
        (("collector_tstamp", "derived_tstamp"), ("domain_userid", "network_userid", "event_id")),
        {
            "timestamp": ("derived_tstamp", "collector_tstamp"),
            "user_id": ("domain_userid", "user_id", "network_userid"),
            "publisher_id": ("mkt_source", "refr_source"),
            "id": ("event_id",),
            "value": ("tr_total",),
        },
        own={"conversion": {"id": ("tr_orderid",)}},
        where={
            "impression": {"event": ("page_view",), "event_name": ("page_view",)},
            "conversion": {"event": ("transaction",), "event_name": ("transaction",)},
        },
    ),
    Export(
        "a Segment export",
        (("anonymousId",), ("messageId", "context.campaign.source", "received_at", "sent_at", "original_timestamp")),
        {
            "timestamp": ("timestamp", "originalTimestamp", "receivedAt"),
            "user_id": ("anonymousId", "userId"),
            "publisher_id": ("context.campaign.source", "context.campaign.name"),
            "id": ("messageId", "id"),
            "value": ("properties.revenue", "properties.total", "properties.value", "revenue", "total"),
        },
        own={"conversion": {"id": ("properties.order_id", "order_id")}},
        where={
            "impression": {"type": ("page", "screen")},
            "conversion": {"event": ("Order Completed", "order_completed", "Completed Order")},
        },
    ),
    Export(
        "a Shopify export of orders",
        (("Name",), ("Financial Status", "Lineitem name", "Lineitem price")),
        {
            "timestamp": ("Created at",),
            "user_id": ("Email",),
            "id": ("Name",),
            "value": ("Total", "total_price"),
        },
        only="conversion",
    ),
    Export(
        "a Stripe export",
        (
            ("amount", "amount_total", "amount_paid"),
            ("currency",),
            ("amount_refunded", "amount_captured", "amount_received", "balance_transaction", "livemode"),
        ),
        {
            "timestamp": ("created", "Created date (UTC)", "Created (UTC)"),
            "user_id": ("customer_id", "customer", "Customer Email", "receipt_email"),
            "id": ("id",),
            "value": ("amount", "amount_total", "amount_paid"),
        },
        only="conversion",
        in_cents=True,
    ),
    Export(
        "a Mixpanel export",
        (("properties.distinct_id",), ("properties.time",)),
        {"timestamp": ("properties.time",), "user_id": ("properties.distinct_id",), "id": ("properties.$insert_id",)},
        caution='If its times count the project\'s own clock, set `timezone` and unix_times = "local".',
    ),
    Export(
        "an AppsFlyer export",
        (("AppsFlyer ID",), ("Attributed Touch Time", "Install Time", "Event Time")),
        {"user_id": ("AppsFlyer ID",), "advertiser_id": ("App ID",), "publisher_id": ("Media Source",)},
        own={
            # Each of a user's in-app events repeats the touch, and its time as the id makes those one impression.
            "impression": {"timestamp": ("Attributed Touch Time", "Event Time"), "id": ("Attributed Touch Time",)},
            "conversion": {
                "timestamp": ("Event Time", "Install Time"),
                "value": ("Event Revenue USD", "Event Revenue"),
            },
        },
        caution="It holds only the touch that AppsFlyer chose, so every rule credits that one.",
    ),
    Export(
        "a Google Ads conversion upload",
        (("Conversion Time", "conversion_date_time"), ("Conversion Name", "conversion_action", "Google Click ID")),
        {
            "timestamp": ("Conversion Time", "conversion_date_time"),
            "user_id": ("Google Click ID", "gclid", "Email"),
            "id": ("Order ID",),
            "value": ("Conversion Value",),
        },
        only="conversion",
    ),
    Export(
        "a Google Ads click report",
        (("click_view.gclid",),),
        {
            "timestamp": ("segments.date",),
            "user_id": ("click_view.gclid",),
            "publisher_id": ("campaign.name", "campaign.id", "segments.ad_network_type"),
        },
        only="impression",
        caution="It dates a click by its day alone, which is read as that day's midnight.",
    ),
    Export(
        "a Campaign Manager 360 transfer",
        (("Event Time",), ("User ID",), ("Site ID (DCM)", "Site ID (CM360)", "Activity ID", "ORD Value")),
        {
            "timestamp": ("Event Time",),
            "user_id": ("User ID",),
            "advertiser_id": ("Advertiser ID",),
            "publisher_id": ("Site ID (DCM)", "Site ID (CM360)"),
            "value": ("Total Revenue",),
        },
        own={"conversion": {"id": ("ORD Value",)}},
        nobody=("0",),
    ),
)

# Snowplow's enriched events are tab-separated and have no header. These are the columns of use, counted from 1.
SNOWPLOW_WIDTH = 131
SNOWPLOW_COLUMNS = {
    1: "app_id",
    4: "collector_tstamp",
    6: "event",
    7: "event_id",
    13: "user_id",
    16: "domain_userid",
    18: "network_userid",
    46: "refr_source",
    48: "mkt_medium",
    49: "mkt_source",
    52: "mkt_campaign",
    60: "tr_orderid",
    62: "tr_total",
    124: "domain_sessionid",
}


def recognise(columns: Collection[str]) -> Export | None:
    return next((each for each in EXPORTS if all(spelled(columns, group) for group in each.marks)), None)
