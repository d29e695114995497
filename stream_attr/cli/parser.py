"""Commands and flags. This imports nothing heavy, so that --help answers at once."""

import argparse
from pathlib import Path
from typing import Any

_EXAMPLES = """examples:
  stream-attr demo --out demo
  stream-attr init -c shop.toml --from impressions.csv conversions.csv
  stream-attr check -c shop.toml
  stream-attr replay -c shop.toml --impressions impressions.csv --conversions conversions.csv --out report

Any setting can come from the environment, as in STREAM_ATTR_STREAM__STATE_DIR."""
_LOGS = "--impressions impressions.csv --conversions conversions.csv"
_EXACT = "no noise and no charge; every row is marked as not private"


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"stream-attr {version('stream-attr')}")
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    # Without abbreviations, a new flag can never change what an old command line means.
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    description = "Differentially private ad conversion measurement, from files or from Kafka."
    parser = argparse.ArgumentParser("stream-attr", description=description, epilog=_EXAMPLES, **style)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    _add_config(parser, Path("stream-attr.toml"))
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, does: str, *examples: str) -> argparse.ArgumentParser:
        epilog = "examples:" + "".join(f"\n  stream-attr {name} {example}" for example in examples)
        added = commands.add_parser(
            name, help=does, description=f"{does[0].upper()}{does[1:]}.", epilog=epilog, **style
        )
        _add_config(added, argparse.SUPPRESS)
        return added

    demo = command("demo", "run a synthetic campaign through the whole job", "--out demo")
    demo.add_argument("--out", type=Path, required=True, metavar="DIR", help="where the report and the campaign go")

    init = command(
        "init", "write a commented configuration", "-c shop.toml", "-c shop.toml --from clicks.csv orders.csv"
    )
    init.add_argument(
        "--from",
        dest="logs",
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="draft [input] from these logs",
    )

    check = command("check", "state the guarantee, or say why there is none", "-c shop.toml")
    _add_json(check)

    replay = command("replay", "attribute recorded logs and release their report", f"-c shop.toml {_LOGS} --out report")
    _add_logs(replay)
    replay.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to publish")
    replay.add_argument("--exact", action="store_true", help=_EXACT)
    replay.add_argument(
        "--new-release", action="store_true", help="draw new noise for a released period, at a new charge"
    )
    replay.add_argument("--triples", type=Path, metavar="FILE", help="write the attributed triples as CSV (raw data)")
    replay.add_argument(
        "--rejected", type=Path, metavar="FILE", help="keep unusable rows, as .csv or JSON Lines (raw data)"
    )
    _add_max_rejected(replay)
    replay.add_argument(
        "--memory-mib", type=_positive, default=768, metavar="N", help="events to hold before spilling to TMPDIR (768)"
    )

    _add_logs(command("publish", "send recorded logs to the input topics", f"-c shop.toml {_LOGS}"))
    worker = command("worker", "run a stream worker", "-c shop.toml")
    worker.add_argument("--exact", action="store_true", help=_EXACT)
    _add_json(command("status", "show lag, watermarks, the next release and what has spent the budget", "-c shop.toml"))
    _add_report_flags(
        command(
            "reports",
            "print released rows from the ledger",
            "-c shop.toml --follow",
            "-c shop.toml --query by_publisher --since 2026-01-01 --sum-over windows --format table",
            "-c shop.toml --out report",
        )
    )

    audit = command("audit", "attack the configuration with adjacent logs", "-c shop.toml")
    _add_json(audit)
    audit.add_argument("--rounds", type=_positive, default=30, metavar="N", help="rounds of guided search (30)")
    audit.add_argument(
        "--trials", type=_positive, default=20_000, metavar="N", help="releases of each log of the worst pair (20000)"
    )

    tune = command(
        "tune",
        "pick the bound, caps and shares with the least expected error",
        f"-c shop.toml {_LOGS} --out tuned.toml",
    )
    _add_logs(tune)
    _add_max_rejected(tune)
    tune.add_argument("--out", type=Path, required=True, metavar="FILE", help="the configuration to write")
    return parser


def _positive(text: str) -> int:
    if not (text.isascii() and text.isdecimal() and 0 < int(text) <= 10**7):
        raise argparse.ArgumentTypeError("must be a whole number from 1 to 10000000")
    return int(text)


def _add_config(parser: argparse.ArgumentParser, default: object) -> None:
    parser.add_argument(
        "-c", "--config", type=Path, default=default, metavar="CONFIG", help="the TOML file (stream-attr.toml)"
    )


def _add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _add_max_rejected(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-rejected", default="1%", metavar="LIMIT", help="stop past this count or share of unusable rows (1%%)"
    )


def _add_logs(parser: argparse.ArgumentParser) -> None:
    for flag, holds in (("--impressions", "impressions"), ("--conversions", "conversions"), ("--events", "both kinds")):
        help_text = f"a file, folder, glob or - with {holds}; repeatable"
        parser.add_argument(flag, nargs="+", action="extend", default=[], metavar="FILE", help=help_text)


def _add_report_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--query", action="append", default=[], metavar="NAME", help="only this query; repeatable")
    parser.add_argument("--since", metavar="TIME", help="only windows that start at or after this date or time")
    parser.add_argument("--until", metavar="TIME", help="only windows that start before this date or time")
    parser.add_argument(
        "--sum-over",
        action="append",
        default=[],
        metavar="WHAT",
        help="add up over windows, keys or one key field; repeatable",
    )
    parser.add_argument("--all", action="store_true", help="include superseded rows, with their release's number")
    parser.add_argument("--follow", action="store_true", help="keep printing new releases")
    output = parser.add_mutually_exclusive_group()
    output.add_argument(
        "--format", choices=("jsonl", "csv", "table", "html"), default="jsonl", help="what to print (jsonl)"
    )
    output.add_argument(
        "--out", type=Path, metavar="DIR", help="write reports.jsonl, reports.csv and report.html instead"
    )
