"""A group's rows. Noise goes on whole numbers, and the fit reads only the noisy ones."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from stream_attr.core.arrays import Floats, Ints
from stream_attr.core.calendar import Period
from stream_attr.core.policy import ONE
from stream_attr.release.joint.cube import Shape
from stream_attr.release.joint.group import Member
from stream_attr.release.joint.plan import CREDIT, JointPlan, paired_limits, quantity_weights, table_precision
from stream_attr.release.measurement import Measurement, Stretch, scale_for, wide
from stream_attr.release.noise import Wide
from stream_attr.release.rows import make_rows
from stream_attr.release.totals import totals_of


def exact_rows(member: Member, period: Period, windows: range, totals: pl.DataFrame) -> pl.DataFrame:
    found = totals_of(totals, member.position, windows)
    rows = pl.Series(member.row_of_cell[found["key"].cast(pl.Int64).to_numpy()])
    found = found.select("window", "total", key=rows).group_by("window", "key").sum()
    steps = _dense(found, "total", member.row_count, windows)
    values = (steps / member.query.steps_per_unit).astype(np.float64)
    return make_rows(member.query.name, period, *_published(member, windows, values))


def private_rows(plan: JointPlan, period: Period, windows: range, totals: pl.DataFrame) -> dict[int, pl.DataFrame]:
    """The rows of each query in the plan, by the query's position."""
    fitted, rows = _fitted(plan, _noisy_quantities(plan, windows, totals)), {}
    for member in plan.group.members:
        caps = member.cap_numbers(np.arange(member.cell_count))
        cells = sum(
            fitted[quantity][member.shape].reshape(member.cell_count, -1) * weights[caps][:, None]
            for quantity, weights in quantity_weights(member, plan.paired).items()
        )
        places = np.add.outer(member.row_of_cell * len(windows), np.arange(len(windows)))
        values = np.bincount(places.ravel(), np.ravel(cells)).reshape(member.row_count, -1).astype(np.float64)
        scales = np.tile(np.sqrt(plan.row_noise(member))[member.published_rows], len(windows))
        published = _published(member, windows, values)
        rows[member.position] = make_rows(member.query.name, period, *published, scales, plan.epsilon)
    return rows


def measurement(plan: JointPlan, member: Member, windows: range, totals: pl.DataFrame) -> tuple[Measurement, int]:
    """The exact numbers of the member's table, by cell and window, and how many steps stand for one conversion.

    A paired value gives all its numbers a, and then all its numbers b; `plan.py` defines them.
    """
    query, found = member.query, totals_of(totals, member.position, windows)
    caps = member.cap_numbers(np.arange(member.cell_count))[:, None]
    steps = _dense(found, "total", member.cell_count, windows)
    if plan.paired and query.metric.sums_values:
        low, highs = paired_limits(query)
        stretch = Stretch([max(high - low, 1) for high in highs])
        credit = _dense(found, "credit", member.cell_count, windows)
        steps = np.stack([steps - low * credit if low else steps, np.array(highs, dtype=object)[caps] * credit - steps])
    else:
        stretch = Stretch(query.sensitivities)
    steps = steps * stretch.factors(caps) if len(query.caps) > 1 else steps
    scale = scale_for(plan.moved, stretch.common, plan.measured[member])
    return Measurement(steps.ravel(), scale), ONE * stretch.common


def _noisy_quantities(plan: JointPlan, windows: range, totals: pl.DataFrame) -> dict[Member, dict[str, Floats]]:
    tables = {}
    for member in plan.measured:
        exact, unit = measurement(plan, member, windows, totals)
        noisy = (exact.noisy() / unit).astype(np.float64)
        noisy = noisy.reshape(-1, *plan.group.cube.extent(member.shape), len(windows))
        if len(noisy) == 2:
            tables[member] = {CREDIT: noisy[0] + noisy[1], member.cap_rule.name: noisy[0] - noisy[1]}
        else:
            tables[member] = dict.fromkeys(quantity_weights(member, plan.paired), noisy[0])
    return tables


def _fitted(plan: JointPlan, tables: Mapping[Member, Mapping[str, Floats]]) -> dict[str, dict[Shape, Floats]]:
    fitted = {}
    for quantity, fit in plan.fits.items():
        # Tables of one shape can measure the same quantity. Their weighted mean is then all that the fit needs.
        sums, precisions = dict[Shape, Floats](), dict[Shape, Floats]()
        for member in (member for member in tables if quantity in tables[member]):
            precision = table_precision(member, plan.paired, plan.inverse_scale(member))
            sums[member.shape] = sums.get(member.shape, 0.0) + tables[member][quantity] * precision
            precisions[member.shape] = precisions.get(member.shape, 0.0) + precision
        wanted = {member.shape for member in plan.group.members if quantity in quantity_weights(member, plan.paired)}
        fitted[quantity] = fit.estimates({shape: sums[shape] / precisions[shape] for shape in sums}, wanted)
    return fitted


def _dense(totals: pl.DataFrame, column: str, size: int, windows: range) -> Wide:
    steps = np.zeros((size, len(windows)), dtype=object)
    steps[totals["key"].cast(pl.Int64).to_numpy(), totals["window"].to_numpy() - windows.start] = wide(totals[column])
    return steps


def _published(member: Member, windows: range, values: Floats) -> tuple[Ints, pl.Series, Floats]:
    """Each row's window, key and value, from values by row number and window."""
    keys = member.published_keys.gather(np.tile(np.arange(member.row_count), len(windows)))
    numbers = np.repeat(np.arange(windows.start, windows.stop), member.row_count)
    return numbers, keys, values[member.published_rows].T.ravel()
