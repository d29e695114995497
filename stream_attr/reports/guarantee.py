"""The guarantee in plain words."""

from stream_attr.config.model import Config
from stream_attr.core.calendar import FOREVER, duration_text
from stream_attr.core.policy import ONE, Unit
from stream_attr.core.validity import constant
from stream_attr.release.calibration import Calibration

NOT_PRIVATE = (
    "These totals are exact and NOT private. Contributions were bounded, but no noise was added and nothing was "
    "charged. Treat them as raw data."
)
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
    if exact:
        return [NOT_PRIVATE]
    calibrations = config.calibrations()
    policy, epsilon = config.policy, float(config.total_epsilon)
    level = f"ε = {epsilon:g}" + (f" and δ = {float(config.delta):g}" if config.delta else "")
    exception = ", except with probability δ" if config.delta else ""
    groups = " For k units together δ grows faster, to at most k·e^((k−1)ε)·δ." if config.delta else ""
    reports = "Each epoch's reports" if config.period.epoch else "These reports"
    return [
        f"{reports} are differentially private with {level}, over all queries and windows together. They protect "
        f"{_PROTECTED[policy.unit]}: adding or removing that changes the probability of any result by a "
        "factor of at most "
        f"e^{epsilon:g}{exception}. {_NOT_PROTECTED[policy.unit]}{groups}",
        _over_time(config),
        f'Credit follows the rule "{policy.rule}". {_bounding(config)} One unit can move at most C0 × bound = '
        f"{constant(policy)} × {policy.bound} conversions' worth of credit, and the noise is scaled to that.",
        *map(_query, calibrations),
        "Intervals cover the noise only, not the credit or value lost to the bound and the caps.",
    ]


def _over_time(config: Config) -> str:
    policy, epoch = config.policy, config.period.epoch
    if policy.unit == "conversion":
        return "A conversion lies in one window, so it costs ε once. Runs add up only where their periods overlap."
    again = "Each further replay starts with full budgets and adds its own ε."
    if epoch is None:
        return f"Budgets never renew, so this is the cost for ever. {again}"
    reach, cost = "every later epoch", "ε and k times δ" if config.delta else "ε"
    if policy.longest_lookback < FOREVER:
        reach = f"every epoch within its lookback of {duration_text(policy.longest_lookback)}"
    return (
        f"Budgets renew each epoch of {epoch}: a unit that reaches k epochs costs k times {cost}, and an impression "
        f"reaches {reach}. {again}"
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
    measures = {
        "count": "attributed conversions",
        "users": "distinct users, each counted as their credit up to 1",
        "value": f"value, each conversion clipped to {float(query.value_min):g} to {float(query.value_cap):g}",
    }[query.metric]
    text = (
        f'Query "{query.name}" ({measures}) has ε = {float(calibration.epsilon):.4g}: Laplace noise of scale '
        f"{calibration.noise_scale:,.6g} in each cell, and a 95% interval of ±{calibration.margin:,.6g}."
    )
    if calibration.selection:
        text += f" A key appears only if its noisy count reaches {calibration.selection.threshold / ONE:,.1f}."
    return text
