"""The guarantee in plain words."""

import math
from fractions import Fraction

from stream_attr.config.model import Config
from stream_attr.core.calendar import FOREVER, duration_text
from stream_attr.core.policy import ONE, Unit
from stream_attr.core.validity import constant
from stream_attr.release.calibration import Calibration
from stream_attr.release.profile import VALUE_EDGES

NOT_PRIVATE = (
    "These totals are exact and NOT private. Contributions were bounded, but no noise was added and nothing was "
    "charged. Treat them as raw data."
)
TUNED_ON_RAW_DATA = (
    "The bound, caps and shares were tuned on raw data. That choice is not private: it shows in the size of the "
    "noise, and ε does not cover what it tells of the data that it was made on."
)
_JOINT = (
    "Queries are planned together: a few tables are measured with noise, and the queries are fitted to those, so "
    'their totals add up. A key of null is "the rest", which has all that the declared keys leave out.'
)
_OWN_BUDGETS = (
    "A query with a `bound` has a budget of its own, which each unit spends first come, first served. An epoch costs "
    "the sum of what its budgets get, so a change that moves ε between them waits until they renew."
)
# Above this, one unit in a log of 100,000 may lose all protection.
_LARGEST_USUAL_DELTA = 1e-5
_PROTECTED: dict[Unit, str] = {
    "user": "everything that one user did, with every advertiser and publisher",
    "user_advertiser": "one user's impressions and conversions with one advertiser",
    "user_publisher": "the impressions that one user saw on one publisher",
    "user_publisher_advertiser": "the impressions that one user saw on one publisher for one advertiser",
    "impression": "one impression",
    "conversion": "one conversion",
}
_NOT_PROTECTED: dict[Unit, str] = {
    "user": "A person with several user ids is several users.",
    "user_advertiser": "A user who deals with k advertisers is protected at k times ε.",
    "user_publisher": "Conversions are not protected, and a user seen on k publishers is protected at k times ε.",
    "user_publisher_advertiser": "Conversions are not protected, and k such combinations are protected at k times ε.",
    "impression": "Conversions are not protected, and k impressions are protected at k times ε.",
    "conversion": "Impressions are not protected, and a user with k conversions is protected at k times ε.",
}


def state_guarantee(config: Config, *, exact: bool = False) -> list[str]:
    """The first paragraph can stand alone. No paragraph names a key or a key's cap, which may be another's secret."""
    if exact:
        return [NOT_PRIVATE]
    calibrations = config.calibrations()
    policy, epsilon = config.policy, float(config.total_epsilon)
    level = f"ε = {epsilon:g}" + (f" and δ = {float(config.delta):g}" if config.delta else "")
    exception = ", except with probability δ" if config.delta else ""
    groups = " For k units together δ grows faster, to at most k·exp((k−1)ε)·δ." if config.delta else ""
    reports = "Each epoch's reports" if config.period.epoch else "These reports"
    promise = (
        f"{reports} are differentially private with {level}, over all queries and windows together. They protect "
        f"{_PROTECTED[policy.unit]}: adding or removing that changes the probability of any result by a "
        f"factor of at most {_factor(epsilon)}{exception}. {_NOT_PROTECTED[policy.unit]}{groups}"
    )
    return [
        " ".join(filter(None, [promise, TUNED_ON_RAW_DATA * config.tuned, delta_warning(config.delta)])),
        _over_time(config),
        *[_credit(config)] * config.design.credits,
        *[_OWN_BUDGETS] * any(each.own_budget in each.metric.budgets(each, policy) for each in config.queries),
        *[_JOINT] * any(calibration.joint for calibration in calibrations),
        *map(_query, calibrations),
        *([_profile(config)] if config.profile_share else []),
        "Intervals cover the noise only, not the credit or value lost to the bound and the caps.",
    ]


def delta_warning(delta: Fraction | float) -> str | None:
    if float(delta) <= _LARGEST_USUAL_DELTA:
        return None
    return (
        f"Warning: δ = {float(delta):g} is large enough to protect nobody. It allows about 1 in every "
        f"{round(1 / delta):,} units to be exposed outright. δ should be far below 1 / the number of units, such "
        "as 1e-9."
    )


def _factor(epsilon: float) -> str:
    """exp(ε), rounded up."""
    if epsilon > 13:
        return f"exp({epsilon:g}), which is over 400,000"
    decimals = max(0, 1 - math.floor(math.log10(math.expm1(epsilon))))
    return f"{math.ceil(math.exp(epsilon) * 10**decimals) / 10**decimals:,.{decimals}f}"


def _profile(config: Config) -> str:
    policy = config.policy
    return (
        f"Of the whole ε, {float(config.total_epsilon * config.profile_share):.4g} goes to the profile, which measures "
        f"what the limits remove: each unit's conversions {policy.bound + 1} to {policy.outer_bound}, and value up to "
        f"{VALUE_EDGES[-1]:g} times its cap. Adjusted numbers are estimated from it, at no further cost."
    )


def _over_time(config: Config) -> str:
    policy, epoch = config.policy, config.period.epoch
    if policy.unit == "conversion":
        return "A conversion lies in one window, so it costs ε once. Runs add up only where their periods overlap."
    again = (
        "If a change of plan gives some windows a greater ε or δ, the greatest is the cost. Each further replay starts "
        "with full budgets and adds its own ε."
    )
    if epoch is None:
        return f"Budgets never renew, so this is the cost for ever. {again}"
    reach, cost = "every later epoch", "ε and k times δ" if config.delta else "ε"
    if policy.longest_lookback < FOREVER:
        reach = f"every epoch within its lookback of {duration_text(policy.longest_lookback)}"
    if policy.accept_late:
        late = duration_text(policy.accept_late)
        reach += f". A late conversion belongs to the epoch in which it is counted, which can be {late} further on"
    return (
        f"Budgets renew each epoch of {epoch}: a unit that reaches k epochs costs k times {cost}, and an impression "
        f"reaches {reach}. {again}"
    )


def _credit(config: Config) -> str:
    policy = config.policy
    return (
        f'Credit follows the rule "{policy.rule}". {_bounding(config)} One unit can move at most C0 × bound = '
        f"{constant(policy)} × {policy.bound} conversions' worth of credit, and the noise is scaled to that."
    )


def _bounding(config: Config) -> str:
    policy = config.policy
    if policy.unit == "conversion":
        return "No bound is needed, since a conversion is credited once."
    return {
        "post": f"Each unit keeps the credit of its first {policy.bound} attributed conversions.",
        "pre": f"Each unit takes part in the paths of its first {policy.bound} conversions.",
        "admission": f"Only each unit's first {policy.bound} events, of either kind, enter attribution.",
    }[policy.enforcement]


def _query(calibration: Calibration) -> str:
    query = calibration.query
    scale, margin, unit = calibration.noise_scale, calibration.margin, ""
    if len(query.caps) > 1:
        greatest = query.sensitivity / query.value_grid
        scale, margin, unit = scale / greatest, margin / greatest, " times the key's cap"
    refunds = " Where value_min is greater in size than a cap, it takes the cap's place in that." * bool(
        unit and -query.value_min > min(query.caps)
    )
    measures = query.metric.words(query) + (f', by the rule "{query.model.rule}"' if query.model else "")
    epsilon = f"ε = {float(calibration.epsilon):.4g}"
    noise = f"has {epsilon}: Laplace noise"
    if calibration.joint:
        noise = f"shares {epsilon} with the queries planned with it: typically as much as Laplace noise"
        scale, margin = (float(f"{number:.3g}") for number in (scale, margin))
    if query.metric.has_basis:
        when = " It is released once, when the epoch or the measurement ends." * query.metric.by_epoch
        return (
            f'Query "{query.name}" ({measures}) {noise} of scale {scale:,.6g} in each of the counts from which its '
            f"figures are worked out.{when}"
        )
    text = (
        f'Query "{query.name}" ({measures}) {noise} of scale {scale:,.6g}{unit} in each number, and a 95% interval of '
        f"±{margin:,.6g}{unit}.{refunds}"
    )
    if calibration.threshold:
        text += (
            f" A key appears only if its noisy count reaches {calibration.threshold.least_count / ONE:,.1f}, so a sum "
            "over keys or windows leaves keys out."
        )
        if query.metric.selects_by_total:
            text += " A count near that threshold may be there by luck, and its interval then reaches down to 0."
    return text
