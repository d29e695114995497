from collections import Counter

import numpy as np
import polars as pl
import pytest

from stream_attr.release.totals import TOTALS, merge


@pytest.mark.parametrize("count", [300, 30_000])
def test_merging_leaves_each_cell_once_with_its_exact_sums(count):
    draws = np.random.default_rng(0).integers(0, [3, 9, 40, 99], (count, 4)).tolist()
    rows = [(query, window, f'{{"key": "{key}"}}', n << 70, n) for query, window, key, n in draws]
    credit = Counter()
    for *cell, _, n in rows:
        credit[tuple(cell)] += n
    merged = merge([pl.DataFrame(rows, schema=TOTALS, orient="row")])
    assert sorted(merged.rows()) == sorted((*cell, n << 70, n) for cell, n in credit.items())
