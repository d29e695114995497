"""Names that users' programs rely on. Add to these lists, but never take from them."""

import dataclasses
import inspect
import subprocess
import sys

import pytest

import stream_attr
from stream_attr.cli.parser import build_parser
from stream_attr.config import cleaning, inputs, kafka, ledger, measurement, queries, schema_registry, stream

LOGS = "--impressions --conversions --events"
FLAGS = {
    "demo": "--out",
    "init": "--from",
    "check": "--json --people --base-rate",
    "erase": "--users",
    "replay": f"{LOGS} --out --exact --new-release --triples --rejected --max-rejected --memory-mib --dry-run",
    "advance": (
        f"{LOGS} --out --exact --triples --rejected --max-rejected --memory-mib --dry-run --until --allow-empty "
        "--resume --simulate"
    ),
    "recover": "--yes --charge-again --withhold --logs --published --drop-damaged-rows",
    "apply": "",
    "completion": "",
    "publish": LOGS,
    "worker": "--exact",
    "status": "--json",
    "reports": (
        "--query --since --until --sum-over --all --follow --format --out --where --split-by --ratios --facts --adjust "
        "--to --table --exact --lift"
    ),
    "audit": "--json --rounds --trials",
    "tune": f"{LOGS} --max-rejected --out --from-reports",
}
FUNCTIONS = {
    "load_config": "path environment=None",
    "guarantee": "config",
    "replay": (
        "config impressions=() conversions=() events=() out=None exact=False new_release=False triples=None "
        "rejected=None max_rejected=1% dry_run=False"
    ),
    "advance": (
        "config impressions=() conversions=() events=() until=None out=None exact=False allow_empty=False "
        "triples=None rejected=None max_rejected=1% dry_run=False resume=False simulate=False"
    ),
    "read_reports": "config query=None since=None until=None where=None sum_over=()",
    "read_frame": "config query=None since=None until=None where=None sum_over=() ratios=False facts=None adjust=False",
}
RESULTS = {
    "Row": "query window_start window_end key value ci_low ci_high noise_scale epsilon private",
    "ReplayResult": "rows summary charged epsilon_spent withheld_until",
    "Summary": (
        "read rejected ignored impressions conversions duplicates outside_period unattributed dropped_by_bound "
        "attributed notes clipped known late lost_as_late skipped_files"
    ),
}
ERRORS = [
    "StreamAttrError",
    "ConfigError",
    "InputError",
    "LedgerError",
    "AlreadyReleasedError",
    "BudgetError",
    "StateError",
]
SETTINGS = {
    measurement.ATTRIBUTION_KEYS: "rule lookback half_life weights priority include_simultaneous id_memory accept_late",
    measurement.PRIVACY_KEYS: "unit enforcement bound epsilon delta epoch profile_share tuned_on_raw_data",
    measurement.RELEASE_KEYS: "window timezone start end joint",
    queries.QUERY_KEYS: (
        "name metric by keys keys_from share where value_cap value_min buckets rule half_life weights priority"
    ),
    inputs.DIALECT_KEYS: (
        "timezone time_format date_order repeated_hour decimal encoding delimiter quote escape line_end records"
    ),
    inputs.MAPPING_KEYS: "where columns constants header clean",
    cleaning.CLEANING_KEYS: "missing fallback case default exclude base64_scale",
    schema_registry.REGISTRY_KEYS: "url username password ssl_ca_location ssl_certificate_location ssl_key_location",
    ledger.LEDGER_KEYS: "url account max_epsilon max_delta password ssl_ca_location allow_unsafe_redis",
    stream.STREAM_KEYS: "allowed_lateness max_ahead session_timeout state_dir http hold_missing_export",
    kafka.KAFKA_KEYS: (
        "bootstrap_servers impressions_topic conversions_topic partitions replication_factor min_insync_replicas "
        "raw_retention security_protocol sasl_mechanism sasl_username sasl_password ssl_ca_location "
        "ssl_certificate_location ssl_key_location ssl_key_password sasl_oauth_token_url sasl_oauth_token_location "
        "sasl_oauth_scope sasl_oauth_extensions start_from"
    ),
}


def test_the_python_api():
    assert sorted(stream_attr.__all__) == sorted([*FUNCTIONS, *RESULTS, *ERRORS, "Config"])
    for name, expected in FUNCTIONS.items():
        parameters = inspect.signature(getattr(stream_attr, name)).parameters.values()
        assert (
            " ".join(each.name + ("" if each.default is each.empty else f"={each.default}") for each in parameters)
            == expected
        )
    for name, expected in RESULTS.items():
        assert " ".join(field.name for field in dataclasses.fields(getattr(stream_attr, name))) == expected
    assert all(issubclass(getattr(stream_attr, name), stream_attr.StreamAttrError) for name in ERRORS)


def test_the_flags():
    commands = build_parser()._subparsers._group_actions[0].choices
    found = {
        name: " ".join(flag for action in parser._actions for flag in action.option_strings)
        for name, parser in commands.items()
    }
    for name, flags in FLAGS.items():
        assert set(f"-h --help -c --config {flags}".split()) <= set(found[name].split())
    assert all("examples:" in parser.format_help() for parser in commands.values())


@pytest.mark.parametrize("known", SETTINGS, ids=lambda known: known[0])
def test_the_settings(known):
    assert set(SETTINGS[known].split()) <= set(known)


def test_help_loads_no_heavy_library():
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "stream_attr", "--help"], capture_output=True, text=True, check=True
    )
    assert "stream_attr.cli.parser" in ran.stderr and not [
        name for name in ("polars", "numpy", "faust") if name in ran.stderr
    ]
