"""duckdb_reach.py IMPRESSIONS [OUT]: daily reach at 1 and 3, with each user in four keys a month, without noise."""

import json
import sys
from pathlib import Path

import duckdb

duckdb.sql("set enable_progress_bar = false")
KEY = "user_id, month, advertiser_id, campaign"
cells = duckdb.sql(f"""
    with i as (select *, date_trunc('month', epoch_ms(timestamp)) as month from read_csv('{sys.argv[1]}')),
    nth as (
        select {KEY}, timestamp, id, row_number() over (partition by {KEY} order by timestamp, id) as k
        from i qualify k in (1, 3)),
    joined as (
        select {KEY} from nth where k = 1
        qualify row_number() over (partition by user_id, month order by timestamp, id) <= 4)
    select timestamp // 86400000, advertiser_id, campaign, k::varchar, count(*)
    from nth join joined using ({KEY}) group by all""").fetchall()
if len(sys.argv) > 2:
    Path(sys.argv[2]).write_text(json.dumps(cells))
