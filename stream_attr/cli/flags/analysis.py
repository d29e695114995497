"""The flags of check, audit and tune."""

from pathlib import Path

from stream_attr.cli.flags.common import LOGS, AddCommand, add_json, add_logs, add_max_rejected, positive


def add_commands(command: AddCommand) -> None:
    check = command("check", "state the guarantee, or say why there is none", "-c shop.toml")
    add_json(check)
    check.add_argument("--people", type=positive, metavar="N", help="say what lift a study of so many could detect")
    check.add_argument(
        "--base-rate",
        type=float,
        metavar="SHARE",
        help="the share who convert without ads; with a cap, their mean value over it",
    )

    audit = command("audit", "attack the configuration with adjacent logs", "-c shop.toml")
    add_json(audit)
    audit.add_argument(
        "--rounds", type=positive, default=30, metavar="N", help="how long to search logs, files and nights (30)"
    )
    audit.add_argument(
        "--trials", type=positive, default=20_000, metavar="N", help="releases of each log of the worst pair (20000)"
    )

    tune = command(
        "tune",
        "pick the bound, caps and shares with the least expected error",
        "-c shop.toml --from-reports --out next.toml",
        f"-c shop.toml {LOGS} --out tuned.toml",
    )
    tune.add_argument(
        "--from-reports",
        action="store_true",
        help="use only released numbers, which keeps the choice private; needs privacy.profile_share",
    )
    add_logs(tune)
    add_max_rejected(tune)
    tune.add_argument("--out", type=Path, required=True, metavar="FILE", help="the configuration to write")
