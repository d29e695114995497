"""What an epoch costs one unit, when its windows are released under several plans with several budgets.

A unit can spend one budget in the epoch's first window and another in its last. So the epoch costs the sum, over the
budgets, of the most that any of its plans draws on that budget. With one budget, that is the greatest ε of the plans.

The ledger charges an epoch the greatest ε and the greatest δ of the plans that were released in it. A change of plan
therefore waits for the next epoch unless `covered` holds.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction

from stream_attr.release.calibration import divide
from stream_attr.release.design import Design

Draws = Mapping[str, Fraction]
# The profile counts conversions past the bound, so a unit can spend it in another window than its credit.
_PROFILE_BUDGET = "profile"


def epsilon_draws(design: Design) -> Draws:
    """By budget. A joint plan moves ε only among the queries on credit, so it changes nothing here."""
    epsilons = [epsilon for epsilon, _ in divide(design.queries, design.query_epsilon, design.delta)]
    return _by_budget(design, epsilons, design.total_epsilon - design.query_epsilon)


def delta_draws(design: Design) -> Draws:
    return _by_budget(design, [delta for _, delta in divide(design.queries, design.query_epsilon, design.delta)])


def epoch_cost(plans: Sequence[Draws]) -> Fraction:
    return sum((max(plan.get(budget, Fraction()) for plan in plans) for budget in set[str]().union(*plans)), Fraction())


def covered(designs: Sequence[Design]) -> bool:
    """Whether the ledger's charge covers the cost, whichever of these plans have windows released in the epoch.

    A plan whose windows are all withheld is never charged, so its greater ε cannot pay for the others.
    """

    def within(charge: Callable[[Design], Fraction], draws: Callable[[Design], Draws]) -> bool:
        plans = [(charge(design), draws(design)) for design in designs]
        return all(epoch_cost([drawn for level, drawn in plans if level <= limit]) <= limit for limit in dict(plans))

    return within(lambda design: design.total_epsilon, epsilon_draws) and within(lambda each: each.delta, delta_draws)


def _by_budget(design: Design, amounts: Sequence[Fraction], profile: Fraction = Fraction()) -> Draws:
    draws = defaultdict(Fraction, {_PROFILE_BUDGET: profile})
    for query, amount in zip(design.queries, amounts, strict=True):
        budgets = query.metric.budgets(query, design.policy)
        for budget, moved in budgets.items():
            draws[budget] += amount * moved / sum(budgets.values())
    return draws
