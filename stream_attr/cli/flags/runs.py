"""The flags of replay, advance, recover and erase."""

from argparse import ArgumentParser
from pathlib import Path

from stream_attr.cli.flags.common import EXACT, LOGS, AddCommand, add_logs, add_max_rejected, positive

_FOLDERS = "--impressions logs/impressions --conversions logs/conversions"


def add_commands(command: AddCommand) -> None:
    replay = command("replay", "attribute recorded logs and release their report", f"-c shop.toml {LOGS} --out report")
    _add_run_flags(replay)
    replay.add_argument(
        "--new-release", action="store_true", help="draw new noise for a released period, at a new charge"
    )

    advance = command(
        "advance",
        "take in new log files and release the windows that have ended",
        f"-c shop.toml {_FOLDERS} --out tonight",
        f"-c shop.toml {_FOLDERS} --until 2026-01-31 --dry-run",
    )
    _add_run_flags(advance)
    advance.add_argument(
        "--until", metavar="TIME", help="release the windows that end by then (now, less stream.allowed_lateness)"
    )
    advance.add_argument(
        "--allow-empty", action="store_true", help="release even if the windows have no impression or no conversion"
    )
    advance.add_argument("--resume", action="store_true", help="clear a stop and go on; never put this in a schedule")
    advance.add_argument(
        "--simulate", action="store_true", help="the logs are made up, so release windows that are not over yet"
    )

    recover = command(
        "recover", "say what is damaged in a stream or a nightly job, and go on", "-c shop.toml", "-c shop.toml --yes"
    )
    recover.add_argument(
        "--logs", nargs="+", default=[], metavar="FOLDER", help="more places to look for a nightly job's old logs"
    )
    recover.add_argument("--yes", action="store_true", help="take the free way on that loses least")
    recover.add_argument(
        "--withhold", action="store_true", help="go on without a missing log, with withheld or incomplete reports"
    )
    recover.add_argument(
        "--charge-again", action="store_true", help="go on with full budgets, and pay for the epoch a second time"
    )
    recover.add_argument(
        "--published",
        action="append",
        default=[],
        metavar="DIR",
        help="a folder of a nightly job's published reports, which show whether the ledger is an old copy",
    )
    recover.add_argument(
        "--drop-damaged-rows", action="store_true", help="give up released rows of which there is no good copy"
    )

    erase = command("erase", "remove some people from a nightly job or a stream", "-c shop.toml --users ids.txt")
    erase.add_argument("--users", type=Path, required=True, metavar="FILE", help="a text file with one user id a line")


def _add_run_flags(parser: ArgumentParser) -> None:
    add_logs(parser)
    parser.add_argument("--out", metavar="DIR", help="the folder or s3:// prefix to publish; not needed with --dry-run")
    parser.add_argument("--dry-run", action="store_true", help="print the summary and the charge; store nothing")
    parser.add_argument("--exact", action="store_true", help=EXACT)
    parser.add_argument("--triples", type=Path, metavar="FILE", help="write the attributed triples as CSV (raw data)")
    parser.add_argument(
        "--rejected", type=Path, metavar="FILE", help="keep unusable rows, as .csv or JSON Lines (raw data)"
    )
    add_max_rejected(parser)
    parser.add_argument(
        "--memory-mib", type=positive, default=768, metavar="N", help="events to hold before spilling to TMPDIR (768)"
    )
