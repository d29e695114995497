"""The flags of reports."""

import argparse
from pathlib import Path

from stream_attr.cli.flags.common import AddCommand


def add_commands(command: AddCommand) -> None:
    _add_report_flags(
        command(
            "reports",
            "print released rows from the ledger",
            "-c shop.toml --follow",
            "-c shop.toml --query by_publisher --since 2026-01-01 --sum-over windows --format table",
            "-c shop.toml --where advertiser_id=acme --sum-over week --format csv",
            "-c shop.toml --facts spend.csv --sum-over month --format table",
            "-c shop.toml --lift --format table",
            "-c shop.toml --split-by advertiser_id --out advertisers",
            "-c shop.toml --to postgresql://bi@db.example.com/marketing --table conversions --follow",
        )
    )


def _add_report_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--query", action="append", default=[], metavar="NAME", help="only this query; repeatable")
    parser.add_argument("--since", metavar="TIME", help="only windows that start at or after this date or time")
    parser.add_argument("--until", metavar="TIME", help="only windows that start before this date or time")
    parser.add_argument(
        "--where",
        action="append",
        default=[],
        type=_condition,
        metavar="FIELD=VALUE",
        help="only rows with this key; repeatable",
    )
    parser.add_argument("--split-by", metavar="FIELD", help="write a folder in --out for each value of this key field")
    parser.add_argument(
        "--sum-over",
        action="append",
        default=[],
        metavar="WHAT",
        help="add up over windows, week, month, keys or one key field; repeatable",
    )
    parser.add_argument("--ratios", action="store_true", help="give ratios, such as order value, with their intervals")
    parser.add_argument("--lift", action="store_true", help="give what the ads added, for each lift study and key")
    parser.add_argument(
        "--facts", type=Path, metavar="FILE", help="a table of spend, clicks or impressions for more ratios"
    )
    parser.add_argument(
        "--adjust", action="store_true", help="also estimate each figure without the bound and the caps"
    )
    parser.add_argument("--all", action="store_true", help="include superseded rows, with their release's number")
    parser.add_argument("--follow", action="store_true", help="keep printing or loading new releases")
    parser.add_argument(
        "--format",
        choices=("jsonl", "csv", "table", "html", "parquet"),
        help="what to print (jsonl); parquet writes reports.parquet to --out",
    )
    parser.add_argument(
        "--out", metavar="DIR", help="write reports.jsonl, reports.csv and report.html to this folder or s3:// prefix"
    )
    parser.add_argument("--to", metavar="URL", help="load the rows into postgresql://... or duckdb:///PATH")
    parser.add_argument("--table", metavar="NAME", help="the table for --to; it is created if it is missing")
    parser.add_argument("--exact", action="store_true", help="let --to load rows without noise, which are raw data")


def _condition(text: str) -> tuple[str, list[str]]:
    field, equals, value = text.partition("=")
    if not field or not equals:
        raise argparse.ArgumentTypeError("must be FIELD=VALUE, as in advertiser_id=acme")
    return field, [value]
