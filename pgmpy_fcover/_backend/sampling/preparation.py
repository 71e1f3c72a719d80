"""What comes before any sampling: an exact answer if one fits, and otherwise a bound that makes a good proposal."""

from collections.abc import Callable

from ..minibucket.proposal import Proposal
from ..runtime.budget import Budget
from ..session.session import Session
from ..session.tightening import tighten

# The share of the time that goes to the bound. A nat off its gap is worth a factor of e in independent samples.
_TIGHTENING_SHARE = 0.45
# An elimination that was too long for that share may take this share of what is left.
_LATE_EXACT_SHARE = 0.7
# A proposal gains nothing from fewer nats than this.
_TOLERANCE = 0.02
# When ln Z is exact but its marginals are out of reach, mini-buckets get this share of what is left.
_REFINING_SHARE = 0.25
# Without a time limit: the priced seconds for the bound and for sampling, or less if that buys this many particles.
_DEFAULT_TIGHTENING, _DEFAULT_SAMPLING, _DEFAULT_PARTICLES = 1.5, 2.5, 2**18
# On a large model, sampling gets at least the price of this many of the smallest runs.
_DEFAULT_RUNS = 12
# Where simplification has left nothing to draw, a particle still costs about this much to map back.
_BARE_PARTICLE_SECONDS = 1e-5


def prepare(session: Session, budget: Budget | None, report: Callable[[], None] = lambda: None) -> None:
    """Spend a share of ``budget``, or the default effort, less what earlier calls have spent on the bound."""
    session.start(budget or Budget())
    if session.exact:
        return
    if budget is None:
        with session.working():
            session.solver.settle(Budget())
        if session.presolved_solver.exact or not session.solver.outlook().regions_can_grow:
            return
        share = Budget(work=_DEFAULT_TIGHTENING)
    else:
        share = budget.part(_TIGHTENING_SHARE * budget.remaining)

    def is_proposal_final(_: int) -> bool:
        report()
        return session.presolved_solver.is_branching

    if session.presolved_solver.spent < share.remaining:
        tighten(session, share, None, _TOLERANCE, is_proposal_final)
    if budget is not None and not session.exact:
        with session.working():
            session.presolved_solver.finish_elimination(budget.within(_LATE_EXACT_SHARE))


def refining_share(budget: Budget | None) -> Budget:
    return Budget(work=_DEFAULT_TIGHTENING) if budget is None else budget.part(_REFINING_SHARE * budget.remaining)


def default_sampling(proposal: Proposal, particles: float = _DEFAULT_PARTICLES) -> Budget:
    each = proposal.particle_seconds or _BARE_PARTICLE_SECONDS
    work = min(_DEFAULT_SAMPLING, max(particles, _DEFAULT_PARTICLES) * each + 50 * proposal.fixed_seconds)
    return Budget(work=max(work, _DEFAULT_RUNS * proposal.fixed_seconds))
