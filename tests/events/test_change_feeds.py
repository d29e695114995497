"""Debezium's flattened rows, in each format that a sink writes them in."""

import io

import fastavro
import polars as pl
import pytest

from scripts.fuzz.checks import using_compiled_code
from scripts.support.serializers import record
from stream_attr.config.id_reading import about_former_ids, with_former_ids
from stream_attr.events.mapping import Mapper
from tests.events.test_record_types import read_file
from tests.helpers import config_of

ORDER = {"timestamp": "2026-01-02", "user_id": "ann", "advertiser_id": "shop", "value": "10"}
FORMATS = ["csv", "jsonl", "compiled jsonl", "enveloped jsonl", "parquet", "avro"]


def read(form, columns, *, old=False, **mapping):
    rows, file = pl.DataFrame(columns).with_columns(**{k: pl.lit(v) for k, v in ORDER.items()}), io.BytesIO()
    if form == "avro":
        fastavro.writer(file, record("R", **dict.fromkeys(rows.columns, "string")), rows.to_dicts())
    elif form == "enveloped jsonl":
        rows.select(schema=None, payload=pl.struct(pl.all())).write_ndjson(file)
    else:
        {"csv": rows.write_csv, "parquet": rows.write_parquet}.get(form, rows.write_ndjson)(file)
    config = config_of(input={"conversions": mapping})
    with using_compiled_code(form == "compiled jsonl"):
        return read_file(
            Mapper(with_former_ids(config) if old else config, ["conversion"]), f"o.{form.split()[-1]}", file.getvalue()
        )


@pytest.mark.parametrize("form", FORMATS)
def test_an_order_that_is_updated_and_deleted_counts_once(form):
    marks = {"__op": ["c", "u", "d"], "__deleted": ["false", "false", "true"]}
    mapped = read(form, marks)
    assert mapped.events["conversion"].height == 1
    assert [(each.reason, each.detail.split()[5]) for each in mapped.rejections] == [
        ("changed_row", "update,"),
        ("changed_row", "delete,"),
    ]
    mapped = read(form, marks, where={"__op": ["c", "r"]})
    assert mapped.events["conversion"].height == 1 and not mapped.rejections
    assert [each.line for each in read(form, {"__deleted": marks["__deleted"]}).rejections] == [2]


@pytest.mark.parametrize("form", FORMATS)
def test_a_logs_own_columns_are_no_marks(form):
    assert read(form, {"op": ["u", "d"], "deleted": ["true", "true"]}).events["conversion"].height == 2


def test_another_tables_changes_do_not_matter():
    mapped = read("jsonl", {"__op": ["c", "u"], "__table": ["orders", "carts"]}, where={"__table": "orders"})
    assert mapped.events["conversion"].height == 1 and not mapped.rejections


def test_an_old_name_goes_on_with_a_warning():
    mapped = read("jsonl", {"__op": ["c", "u"]}, old=True)
    assert mapped.events["conversion"].height == 2 and "__op = " in about_former_ids("shop", mapped.former_ids)
    assert not read("jsonl", {"__op": ["c", "r"]}, old=True).former_ids
