"""What comes before any sampling: an exact answer if one fits, and otherwise a bound that makes a good proposal."""

from collections.abc import Callable

from ..minibucket.proposal import Proposal
from ..model.flat import python_seconds
from ..runtime import prices
from ..runtime.allowances import ATTEMPT_SHARE, MAIN_SHARE, PREPARATION_SHARE, PROPOSAL_TOLERANCE, QUERY_WORK
from ..runtime.budget import Budget
from ..session.session import Session
from ..session.tightening import tighten

# Without a time limit, sampling takes this many priced seconds, or less if that gives this many particles.
_DEFAULT_SAMPLING = 2.5
_DEFAULT_PARTICLES = 2**18
# On a large model, sampling gets at least the price of this many of the smallest runs.
_DEFAULT_RUNS = 12


def prepare(session: Session, budget: Budget | None, report: Callable[[], None] = lambda: None) -> None:
    """Spend a share of ``budget``, or the default effort, less what earlier calls have spent on the bound."""
    if session.exact:
        return
    if budget is not None and not session.presolved_solver.can_propose(budget.fraction(MAIN_SHARE)):
        # Chains use the bound only to start from, so it must not take their time.
        budget = budget.within(MAIN_SHARE)
        if budget.remaining < python_seconds(session.presolved.problem) / 2:
            session.start(budget)
            return
    session.start(budget or Budget())
    if session.exact:
        return
    if budget is None:
        with session.working():
            session.solver.settle(Budget())
        if session.presolved_solver.exact or not session.solver.outlook().regions_can_grow:
            return
        share = Budget(work=QUERY_WORK / 2)
    else:
        share = budget.fraction(MAIN_SHARE)

    def is_proposal_final(_: int) -> bool:
        report()
        return session.presolved_solver.is_branching

    if session.presolved_solver.scheduler.spent < share.remaining:
        tighten(session, share, None, PROPOSAL_TOLERANCE, is_proposal_final)
    if budget is not None and not session.exact:
        with session.working():
            session.presolved_solver.elimination.finish(budget.within(ATTEMPT_SHARE))


def refining_share(budget: Budget | None) -> Budget:
    return Budget(work=QUERY_WORK / 2) if budget is None else budget.fraction(PREPARATION_SHARE)


def default_sampling(proposal: Proposal, particles: float = _DEFAULT_PARTICLES) -> Budget:
    each = proposal.particle_seconds or 2 * prices.FACTOR
    work = min(_DEFAULT_SAMPLING, max(particles, _DEFAULT_PARTICLES) * each + 50 * proposal.fixed_seconds)
    return Budget(work=max(work, _DEFAULT_RUNS * proposal.fixed_seconds))
