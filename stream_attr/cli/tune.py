"""stream-attr tune"""

from argparse import Namespace
from collections.abc import Sequence
from fractions import Fraction

from stream_attr.cli.console import ProgressLine, given_logs, paragraphs, say
from stream_attr.config.document import read_text
from stream_attr.config.model import Config
from stream_attr.core.calendar import iso
from stream_attr.core.validity import constant
from stream_attr.errors import InputError, excerpt
from stream_attr.ledger.ledger import Ledger
from stream_attr.ledger.reading import RowFilter, stored_rows, visible_releases
from stream_attr.loading import load_config
from stream_attr.release.profile import profile_rows, query_rows
from stream_attr.reports.text import align, printable
from stream_attr.runs.rejected import RejectedRows
from stream_attr.tune.error import Error
from stream_attr.tune.from_reports import advise
from stream_attr.tune.log import read_log
from stream_attr.tune.optimise import Choice, Tuner
from stream_attr.tune.rewrite import rewritten
from stream_attr.tune.scope import tunable

_NOT_PRIVATE = (
    "This output is NOT private: it comes from the raw log, and so do the tuned settings. Every guarantee made from "
    "them will say so. Do not release the log that you tuned on; `tune --from-reports` keeps the choice private."
)
_ERRORS = ("RMSRE", "bias", "noise")


def run(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    config.calibrations()
    if not arguments.out.absolute().parent.is_dir():
        raise InputError(f"The folder of --out {arguments.out} does not exist. Create it, or choose another.")
    has_logs = any(given_logs(arguments).values())
    if arguments.from_reports == has_logs:
        raise InputError(
            "Give either --from-reports, which reads released numbers alone, or logs to tune on, which is not private."
        )
    tuned = tunable(config)
    for query in config.queries:
        if query not in tuned.queries:
            say(f"Note: tune leaves query {excerpt(query.name)} and its part of ε alone. The figures below omit both.")
    (_from_logs if has_logs else _from_reports)(arguments, tuned)
    say(f"Wrote {arguments.out}.")


def _write(arguments: Namespace, config: Config, choice: Choice) -> None:
    text, from_raw_data = read_text(arguments.config), not arguments.from_reports
    tuned = rewritten(text, config, choice, arguments.config, arguments.out, from_raw_data=from_raw_data)
    arguments.out.write_text(tuned, encoding="utf-8")


def _from_reports(arguments: Namespace, config: Config) -> None:
    with Ledger(config) as ledger:
        releases = visible_releases(ledger)
        rows = stored_rows(ledger, releases, RowFilter())
        descriptions = {each.number: terms.design for each, terms in zip(releases, ledger.terms(releases), strict=True)}
    if not rows["private"].all():
        raise InputError(f"The reports of {config.name!r} are exact, so tuning from them would not be private.")
    epoch, before, best, factors, doubtful = advise(config, query_rows(rows), profile_rows(rows), descriptions)
    _write(arguments, config, best)
    notes = [
        "These settings come from released numbers alone, so they cost no privacy.",
        *(
            f"The caps of query {excerpt(name)} are in a table, which stays as it is. About {float(factor):g} times "
            "each of them would be best."
            for name, factor in factors.items()
        ),
        *(
            f"Warning: the profile is too noisy to say what the limits remove from query {excerpt(name)}, so this "
            "choice is largely chance. With so few conversions, take the limits from what you know of your orders."
            for name in doubtful
        ),
    ]
    print(paragraphs(notes))
    _print_change(epoch.start, epoch.end, before, best)


def _print_change(start: int, end: int, before: Choice, best: Choice) -> None:
    print(
        f"\nOn {iso(start)} to {iso(end)} at ε = {float(best.epsilon):g}, the expected error (RMSRE) goes from "
        f"{before.error.rmsre:.1%} with bound {before.policy.bound} to {best.error.rmsre:.1%} with bound "
        f"{best.policy.bound}.\n"
    )
    _print_queries(best)


def _from_logs(arguments: Namespace, config: Config) -> None:
    rejected = RejectedRows(arguments.max_rejected)
    with ProgressLine() as progress:
        log = read_log(config, given_logs(arguments), rejected, progress)
    for line in rejected.lines():
        say(f"Rejected, {printable(line)}" if not line.startswith(" ") else printable(line))
    tuner, epsilon, period = Tuner(log), config.total_epsilon, log.config.period
    before = tuner.evaluate(config.policy, config.queries, epsilon)
    best = min(tuner.best(config.policy, epsilon), before, key=lambda choice: choice.error.rmsre)
    _write(arguments, config, best)
    print(paragraphs([_NOT_PRIVATE]))
    _print_change(period.start, period.end, before, best)
    print("Error against ε, each tuned anew:")
    scaled = [
        best if factor == 1 else tuner.best(config.policy, epsilon * factor)
        for factor in (Fraction(2) ** n for n in range(-2, 4))
    ]
    _print_choices(("ε",), [((f"{float(choice.epsilon):g}",), choice) for choice in scaled])
    print("The valid units and enforcement points, each tuned anew. Smaller units promise less, so yours is kept:")
    others = [((c.policy.unit, c.policy.enforcement, str(constant(c.policy))), c) for c in tuner.alternatives(epsilon)]
    _print_choices(("unit", "enforcement", "C0"), others)


def _figures(error: Error) -> list[str]:
    return [f"{part:.1%}" for part in (error.rmsre, *error.parts)]


def _print_queries(choice: Choice) -> None:
    shares = sum(query.share for query in choice.queries)
    lines = [
        (
            printable(query.name),
            f"{float(query.share / shares):.1%}",
            f"{float(query.value_cap):g}" if query.metric.sums_values else "",
            *_figures(error),
        )
        for query, error in zip(choice.queries, choice.errors, strict=True)
        if error.cells
    ]
    print(align([("query", "share", "value_cap", *_ERRORS), *lines], 1))


def _print_choices(headings: Sequence[str], choices: Sequence[tuple[Sequence[str], Choice]]) -> None:
    lines = [(*labels, str(choice.policy.bound), *_figures(choice.error)) for labels, choice in choices]
    print(align([(*headings, "bound", *_ERRORS), *lines], min(len(headings), 2)), flush=True)
