"""Choose a contraction tree for evaluations that will be repeated."""

from ..exact.pricing import BACKWARD_FACTOR, plan_exact
from ..exact.search import ExactSearch
from ..exact.trees import ExactPlan
from ..runtime import prices
from ..runtime.budget import Budget

# The search for a cheaper contraction tree goes on only if the best so far is at most this many times too costly.
_MOST_EXCESS = 30
# The search for a tree takes no longer than this many gradients.
_SEARCH_GRADIENTS = 4


def affordable_plan(
    search: ExactSearch, max_bytes: float, gradient_price: float, search_price: float, budget: Budget
) -> ExactPlan | None:
    """Return a plan whose passes forward and back have at most ``gradient_price``, if the search finds one."""
    search.open(budget)
    allowed = gradient_price - prices.CALLS * search.problem.factor_count
    while (price := BACKWARD_FACTOR * search.forecast()[0]) < _MOST_EXCESS * allowed:
        if search.spent >= min(_SEARCH_GRADIENTS * price, search_price):
            break
        search.improve(budget)
    if search.plan is None or allowed <= 0:
        return None
    return plan_exact(search.plan.tree, search.plan.cards, max_bytes, allowed, marginals=True)
