"""The schedule of the presolve: simplify, prove what the zeros imply, and simplify again."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cache, partial
from typing import Any

from ..model.arrays import BoolArray
from ..model.problem import Problem, assemble
from ..model.restriction import restrict_to_support
from ..model.sat import InfeasibleError
from ..model.ties import simplified
from ..runtime.allowances import MAIN_SHARE, PREPARATION_SHARE, SHORT_WORK
from ..runtime.budget import Budget
from .editing import joint_entries
from .implications import possible_states
from .presolved import PresolvedModel
from .slack import Slack
from .steps import PartialReduction, is_smaller
from .summing import Reach

# A reduction takes time for each group. With more groups than this, its sums alone tell whether a problem vanishes.
_FEW_GROUPS = 32


def presolve_sum(problem: Problem, budget: Budget, **options: Any) -> PresolvedModel:
    """Presolve with the ``options`` of `reduce_sum`, and raise `InfeasibleError` on a proof that Z is 0."""
    return presolve_by(lambda part: reduce_sum(part, budget, **options), problem, budget)


def presolve_by(reduce: Callable[[Problem], PresolvedModel], problem: Problem, budget: Budget) -> PresolvedModel:
    """Apply ``reduce`` to the problem, or to what the SAT solver's proofs leave of it."""
    plain = cache(partial(reduce, problem))
    if not problem.has_zeros or (_may_vanish(problem, budget) and not plain().problem.free_count):
        return plain()
    # Prices overrate the solver's work on easy formulas, so under a time limit the clock ends its share.
    work = min(SHORT_WORK, MAIN_SHARE * budget.remaining)
    allowed = possible_states(
        problem, share := Budget(seconds=PREPARATION_SHARE * budget.seconds_to_deadline, work=work)
    )
    budget.charge(share.charged)
    return plain() if allowed.all() else presolve_within(allowed, reduce, problem)


def presolve_within(
    allowed: BoolArray, reduce: Callable[[Problem], PresolvedModel], problem: Problem
) -> PresolvedModel:
    """Apply ``reduce`` to the part of the problem that has only the ``allowed`` states."""
    if (restriction := restrict_to_support(problem, allowed)) is None:
        raise InfeasibleError
    return replace(reduce(simplified(restriction.problem)), restriction=restriction)


def _may_vanish(problem: Problem, budget: Budget) -> bool:
    """Say whether to try a reduction before any proofs, which gain nothing if it removes every variable."""
    if len(problem.groups) <= _FEW_GROUPS or problem.keeps_scopes:
        return True
    trial = PartialReduction(problem, frozenset(), Slack(0.0), budget.fraction(PREPARATION_SHARE))
    return not trial.summed(Reach.LONE).summed(Reach.LINK).problem.free_count


def reduce_sum(
    problem: Problem, budget: Budget, kept: Collection[int] = (), max_slack: float = 1e-6, adds_variables: bool = True
) -> PresolvedModel:
    """Simplify ``problem`` as far as ``budget`` allows, leaving the ``kept`` variables as they are.

    With a ``max_slack`` of 0, only what matches a pattern to rounding is replaced, and ``slack`` is 0. Noisy ORs
    are rewritten only if it ``adds_variables``.
    """
    start = assemble(problem.cards, problem.groups, problem.constant) if problem.keeps_scopes else problem
    # Noisy ORs are recognised before the general steps change their tables.
    pruned = PartialReduction(start, frozenset(kept), Slack(max_slack), budget).factored().summed(Reach.LONE)
    shrunk = pruned.forked().shrunk()
    rechained = pruned.rechained(shrunk.problem) if adds_variables and joint_entries(shrunk.problem) else None
    if rechained is None and not is_smaller(shrunk.problem, problem):
        return PresolvedModel.trivial(problem)
    return PresolvedModel.of(problem, rechained or shrunk)
