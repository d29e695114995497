"""stream-attr demo"""

from argparse import Namespace
from importlib.resources import files
from pathlib import Path

from stream_attr.cli.console import say
from stream_attr.cli.demo_platform import TRUE_LIFT, Logs, campaign_table, make_logs, shop_exports, spend_table
from stream_attr.cli.outcome import show
from stream_attr.config.model import Config
from stream_attr.errors import AlreadyReleasedError
from stream_attr.ledger.ledger import Ledger
from stream_attr.loading import load_config
from stream_attr.reports.facts import read_facts
from stream_attr.reports.folder import write_reports
from stream_attr.reports.selection import Selection
from stream_attr.runs.options import Options
from stream_attr.runs.replay.job import run_replay


def run(arguments: Namespace) -> None:
    out, campaign = arguments.out, arguments.out / "campaign"
    campaign.mkdir(parents=True, exist_ok=True)
    settings = campaign / "demo.toml"
    settings.write_bytes(files(__package__).joinpath("demo.toml").read_bytes())
    campaign_table().write_csv(campaign / "campaigns.csv")
    # The environment is left out so that a demo can never charge a real ledger.
    config = load_config(settings, environment={})
    start, end = config.period.start, config.period.end
    spend_table(start, end).write_csv(campaign / "spend.csv")
    _write_logs(campaign / "earlier", make_logs(2 * start - end, start, seed=0))
    logs = make_logs(start, end, seed=1)
    given = _write_logs(campaign, logs)
    (campaign / "shop").mkdir(exist_ok=True)
    for name, export in shop_exports(logs).items():
        export.write_csv(campaign / "shop" / name, datetime_format="%Y-%m-%d %H:%M:%S")
    try:
        outcome = run_replay(config, dict(given), Options())
    except AlreadyReleasedError:
        # The folder holds another version's demo. Its users are synthetic, so the second charge harms nobody.
        outcome = run_replay(config, dict(given), Options(new_release=True))
    _publish(config, campaign / "spend.csv", out, Selection())
    _publish(config, campaign / "spend.csv", out / "advertisers", Selection(split_by="advertiser_id"))
    show(config, outcome, out)
    say(f"The ads make a journey {TRUE_LIFT:.0%} likelier to convert. See whether the page's lift study finds that.")
    say(f"Each advertiser's own report is in {out / 'advertisers'}.")
    say(f"The synthetic logs, their configuration and its ledger are in {campaign}.")


def _write_logs(folder: Path, logs: Logs) -> dict[str, list[Path]]:
    folder.mkdir(exist_ok=True)
    paths = [folder / f"{name}.csv" for name in logs._fields]
    for path, events in zip(paths, logs, strict=True):
        events.write_csv(path, datetime_format="%Y-%m-%dT%H:%M:%SZ")
    impressions, conversions, withheld = paths
    return {"impression": [impressions, withheld], "conversion": [conversions], "both": []}


def _publish(config: Config, spend: Path, out: Path, selection: Selection) -> None:
    with Ledger(config) as ledger:
        released = selection.read(ledger, config)
        write_reports(out, released, selection, facts=read_facts(spend, released, config))
