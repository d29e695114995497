"""A platform with a holdout, whose audiences are easy to work out by hand. Its epochs have 7 days, from 1 January.

Each day, `scale` × these people come to each advertiser:
- 10 new ones in the test arm. All see a view on news, 4 of them a second on video, and 2 of those click on it.
  5 convert for 20: those 4 and one other. At globex only the 2 who clicked do.
- 10 new ones in the control arm, of whom 2 convert for 20.
- One regular, who is the same every day, and sees one view.
"""

from datetime import date, timedelta

ADVERTISERS = ["acme", "globex"]
BY = {"by": ["advertiser_id"], "keys": {"advertiser_id": ADVERTISERS}}
VIEWS, CLICKS = (
    {"metric": "impressions", "where": {"impression.type": kind}, "bound": 9} for kind in ("view", "click")
)
QUERIES = {
    "orders": BY,
    "views": VIEWS | BY,
    "clicks": CLICKS | BY,
    "reach": {"metric": "reach", "at_least": [1, 2, 5], "bound": 1, "where": VIEWS["where"], **BY},
    "study": {"metric": "lift", "value_cap": 50, "bound": 1, **BY},
    "credit": {
        "metric": "data_driven",
        "by": ["advertiser_id", "publisher_id"],
        "keys": BY["keys"] | {"publisher_id": ["news", "video"]},
    },
}


def queries(*names):
    return [{"name": name, **QUERIES[name]} for name in names or QUERIES]


def write_audiences(project, *names, days=14, scale=1, epsilon=10**9):
    impressions = ["timestamp,user_id,advertiser_id,publisher_id,type,arm"]
    conversions, spend = ["timestamp,user_id,advertiser_id,value"], ["date,advertiser_id,spend"]
    for day in (date(2026, 1, 1) + timedelta(days=n) for n in range(days)):
        for advertiser in ADVERTISERS:
            spend.append(f"{day},{advertiser},30")
            impressions += [f"{day}T08:00:00Z,regular{advertiser}{n},{advertiser},news,view,test" for n in range(scale)]
            for n in range(10 * scale):
                test, control = (f"{arm}{day}-{advertiser}-{n},{advertiser}" for arm in "tc")
                impressions += [
                    f"{day}T09:00:00Z,{test},news,view,test",
                    f"{day}T09:00:00Z,{control},news,view,control",
                ]
                impressions += [f"{day}T10:00:00Z,{test},video,view,test"] * (n % 10 < 4)
                impressions += [f"{day}T10:01:00Z,{test},video,click,test"] * (n % 10 < 2)
                conversions += [f"{day}T12:00:00Z,{test},20"] * (n % 10 < (5 if advertiser == "acme" else 2))
                conversions += [f"{day}T12:00:00Z,{control},20"] * (n % 10 < 2)
    for name, lines in (("impressions", impressions), ("conversions", conversions), ("spend", spend)):
        project.write(f"{name}.csv", "\n".join(lines) + "\n")
    project.configure(
        attribution={"holdout": {"arm": "control"}, "holdout_share": 0.5, "lookback": "1d"},
        privacy={"epsilon": epsilon, "epoch": "7d"},
        release={"end": str(date(2026, 1, 1) + timedelta(days=days))},
        query=queries(*names),
    )
    return project
