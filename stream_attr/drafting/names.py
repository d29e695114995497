"""What logs call the fields and the kinds of event. Each list has the best name first."""

import re
from collections.abc import Iterable, Sequence

import polars as pl

from stream_attr.core.columns import Kind
from stream_attr.events.table import loose


def _listed(text: str) -> tuple[str, ...]:
    return tuple(text.split())


TIMES = _listed(
    "timestamp eventtimestamp eventtime occurredat datetime eventdatetime time ts createdat created createdtime "
    "datecreated eventdate date day"
)
PERSONS = _listed(
    "userid user uid customerid customer distinctid externalid personid memberid visitorid visitor fullvisitorid "
    "userpseudoid anonymousid domainuserid networkuserid clientid cid cookieid cookie matchkey email customeremail "
    "useremail emailaddress hashedemail emailhash em deviceid appsflyerid advertisingid idfa gaid aaid maid idfv phone"
)
# These join a conversion to an impression too, but one person has many of them.
SESSIONS = _listed("sessionid visitid gasessionid domainsessionid")
VISITS = _listed("gclid googleclickid clickviewgclid fbclid msclkid ttclid clickid sessionid visitid")
ADDRESSES = _listed("ip ipaddress clientip")
DEVICE_TRAITS = _listed("device os useragent")
ADVERTISERS = _listed("advertiserid advertiser adv brand brandid brandname merchant merchantid vendor app appid")
PUBLISHERS = _listed(
    "publisherid publisher pub utmsource mediasource channel channelid site siteid sitedomain campaignsource source "
    "network adnetwork breakdownkey placement placementid utmcampaign campaignname campaign campaignid medium"
)
IDS: dict[Kind, tuple[str, ...]] = {
    "impression": _listed("id impressionid eventid messageid uuid clickid"),
    "conversion": _listed("conversionid orderid transactionid id eventid messageid uuid ordernumber purchaseid"),
}
VALUES = _listed(
    "value conversionvalue revenue purchaserevenue totalrevenue eventrevenue ordervalue ordertotal orderamount total "
    "totalprice totalamount grandtotal purchasevalue purchaseamount amount salesamount sales triggervalue price"
)
ORDER_TOTALS = _listed("ordertotal ordervalue orderamount grandtotal totalprice totalamount total")
EVENT_NAMES = _listed("kind eventname event eventtype interaction action type activity seaction")
CONVERSION_FLAGS = _listed("conversion converted isconversion isconverted isattributed istrigger purchased sale")

_KIND_WORDS: dict[Kind, re.Pattern[str]] = {
    "impression": re.compile(
        r"impr(ession)?s?|imps?|click(s|ed)?|clks?|view(s|ed)?|pageviews?|pages?|touch(es|points?)?|exposures?|ads?|"
        r"visits?|sessions?|landing"
    ),
    "conversion": re.compile(
        r"conv(ersions?|erted|s)?|purchase[sd]?|orders?|ordered|install(s|ed)?|sales?|signups?|transactions?|"
        r"attributed|leads?|subscribed?|subscriptions?|buy|bought|payments?|paid|bookings?"
    ),
}
# Events that have a conversion's word in their name and are none, such as `Order Refunded` or `transaction_item`.
_NO_CONVERSION = re.compile(r"refund(s|ed)?|cancel(l?ed)?|fail(ed|ure)?|updated?|items?|start(ed)?|begin|view(ed)?")
_TAKEN_BACK = re.compile(r"refund(s|ed)?|return(s|ed)?|cancel(l?ed|l?ations?)?|chargebacks?")
_MOST_NUMBERED_NAMES = 8


def words(name: str) -> list[str]:
    """`clickTime2` has click and time."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name.replace("ign_up", "ignup"))]


def kind_named(name: str) -> Kind | None:
    """The kind of event that a file, a column or a value is named after."""
    own = words(name)
    if any(map(_KIND_WORDS["conversion"].fullmatch, own)):
        if "touch" in own:
            return "impression"
        return None if any(map(_NO_CONVERSION.fullmatch, own)) else "conversion"
    return "impression" if any(map(_KIND_WORDS["impression"].fullmatch, own)) else None


def is_refund(name: str) -> bool:
    """Whether a file or an event is named after an order that was taken back."""
    own = words(name)
    return any(map(_TAKEN_BACK.fullmatch, own)) and not {"and", "with", "without", "no"} & {*own}


def are_ids(column: pl.Series) -> bool:
    """The names of events come again and again, and few have a digit. An id may hold a word such as `ad` by chance."""
    distinct = column.drop_nulls().unique()
    varied = len(distinct) > min(_MOST_NUMBERED_NAMES, (len(column) - column.null_count()) / 2)
    return varied and distinct.str.contains(r"\d").sum() > len(distinct) / 2


def squeezed(name: str) -> str:
    """A warehouse flattens `a.b` to `a_b`, and both are one name here."""
    return re.sub(r"[.$()/:]", "", loose(name))


def called(columns: Iterable[str], names: Sequence[str]) -> list[str]:
    """The columns that have one of the names, best first. A whole name comes before the end of a longer one."""
    ranks, found = {name: rank for rank, name in reversed(list(enumerate(names)))}, []
    for column in columns:
        steps = [step for step in column.split(".") if not step.isdecimal()]
        endings = [(squeezed("".join(steps[start:])), 0) for start in range(len(steps))]
        own = words(column)
        # `context_campaign_source` ends in a name. One word alone says too little: `shipping_total` is no total.
        endings += [("".join(own[start:]), 1) for start in range(1, len(own) - 1)]
        # `id` inside `product` is the product's.
        fits = [(far, ranks[end]) for end, far in endings if end in ranks and (end != "id" or len(steps) == 1)]
        if fits:
            found.append((*min(fits), len(steps), column))
    return [each[-1] for each in sorted(found, key=lambda each: each[:-1])]


def may_be_field(column: str) -> bool:
    known = (*TIMES, *PERSONS, *ADVERTISERS, *PUBLISHERS, *VALUES, *IDS["conversion"])
    return is_amount(column) or bool(called([column], known)) or bool({"time", "date", "timestamp"} & {*words(column)})


def is_amount(column: str) -> bool:
    return bool({"revenue", "amount", "value", "cents", "micros"} & {*words(column)})


def spelled(columns: Iterable[str], names: Sequence[str]) -> list[str]:
    """The columns that have exactly these names, however spelled, in the order of the names."""
    by_spelling = {squeezed(column): column for column in reversed(list(columns))}
    return [by_spelling[name] for name in map(squeezed, names) if name in by_spelling]
