"""Joint beliefs, also of variables that share no region."""

import contextlib
import functools
import math
from collections.abc import Sequence

import numpy as np

from .._backend.conditional.solver import APPROXIMATE_MARGINALS
from .._backend.model.arrays import TINY, FloatArray, groups_of
from .._backend.model.graph import components_of
from .._backend.model.restriction import Restriction, clamping
from .._backend.runtime.allowances import QUERY_WORK
from .._backend.runtime.budget import Budget, OutOfTimeError
from .._backend.session.session import Session
from .._backend.solver import Solver
from .._messages import warn

# A joint takes at most this many solutions with some variables clamped.
_MOST_SOLVES = 64
# A joint of up to this many entries is fitted to its marginals even after the deadline.
_QUICKLY_FITTED = 2**12


def exact_joint(
    restriction: Restriction, solver: Solver, variables: Sequence[int], budget: Budget
) -> FloatArray | None:
    """Return the true joint in the source's states, if the solver is exact and has it in time."""
    cards = restriction.problem.cards[list(variables)]
    free = [variable for variable, card in zip(variables, cards, strict=True) if card > 1]
    joint = solver.exact_joint(free, budget) if free else np.ones(())
    return None if joint is None else restriction.postsolve_joint(list(variables), joint.reshape(cards) / joint.sum())


def joint_belief(session: Session, variables: Sequence[int], budget: Budget) -> FloatArray:
    """Return the bound's normalised joint belief, with axes in the order of ``variables``.

    Its marginals are the single variables' beliefs, so queries never contradict each other.
    """
    beliefs = session.marginals(budget)
    singles = [beliefs[session.source.states_of(variable)] for variable in variables]
    return fitted(_joint(session, list(variables), _MOST_SOLVES, budget.counted(QUERY_WORK)), singles, budget)


def counted_joint(counts: FloatArray, singles: Sequence[FloatArray], budget: Budget) -> FloatArray:
    """Return a joint from counts. What they have missed, by Good and Turing's estimate, is spread as if independent."""
    missed = np.count_nonzero(counts == 1)
    return fitted(counts + missed * functools.reduce(np.multiply.outer, singles), singles, budget)


def noise_of(counts: FloatArray) -> float:
    """Return the total variation that chance puts between counts and the truth, if the samples are independent."""
    total = counts.sum()
    return float(np.sqrt(counts * (1 - counts / total) / (2 * np.pi)).sum() / total)


def _joint(session: Session, variables: list[int], solves: int, budget: Budget) -> FloatArray:
    """Multiply the joints of the variables in each connected component."""
    problem = session.solver.problem
    component = components_of(problem)[variables]
    joint, axes = np.ones(()), []
    for group in groups_of(component):
        joint = np.multiply.outer(joint, _connected_joint(session, [variables[axis] for axis in group], solves, budget))
        axes += group.tolist()
    return joint.transpose(np.argsort(axes))


def _connected_joint(session: Session, variables: list[int], solves: int, budget: Budget) -> FloatArray:
    source, restriction = session.source, session.restriction
    with session.working():
        local = _local_joint(session.solver, variables, budget) if len(variables) > 1 else None
        if local is not None:
            return restriction.postsolve_joint(variables, local / local.sum())
    beliefs = restriction.postsolve_beliefs(session.solver.beliefs(budget.counted(np.inf)))
    # The chain rule: clamp the variable with the fewest states in each of them, and solve again.
    first = min(variables, key=restriction.problem.cards.__getitem__)
    rest, own = [variable for variable in variables if variable != first], beliefs[source.states_of(first)]
    if not rest:
        return own
    states = np.flatnonzero(own > 0).tolist()
    affordable = len(states) <= solves and not budget.expired
    independent = None
    joint = np.zeros(source.cards[[first, *rest]])
    for state in states:
        if affordable:
            branch = session.narrowed(clamping(source, [(first, state)]))
            branch.start(budget)
            if branch.upper_bound > -np.inf:
                joint[state] = own[state] * _joint(branch, rest, solves // len(states), budget)
        else:
            independent = _connected_joint(session, rest, 0, budget) if independent is None else independent
            joint[state] = own[state] * independent
    return np.moveaxis(joint, 0, variables.index(first))


def _local_joint(solver: Solver, variables: list[int], budget: Budget) -> FloatArray | None:
    if solver.exact:
        with contextlib.suppress(OutOfTimeError):
            if (joint := solver.exact_joint(variables, budget.counted(np.inf))) is not None:
                return joint
        warn(APPROXIMATE_MARGINALS)
    return None if budget.past_deadline else solver.local_joint(variables)


def fitted(joint: FloatArray, singles: Sequence[FloatArray], budget: Budget) -> FloatArray:
    """Scale ``joint`` along each axis in turn until its marginals are ``singles``, or time is up for a large one."""
    joint = joint.copy() if joint.any() else np.ones(joint.shape)
    for _ in range(max(3, min(2000, 2**24 // joint.size))):
        largest = 0.0
        for axis, wanted in enumerate(singles):
            if joint.size > _QUICKLY_FITTED and budget.past_deadline:
                break
            rows = joint.reshape(math.prod(joint.shape[:axis]), len(wanted), -1)
            present = np.einsum("asb->s", rows)
            largest = max(largest, float(np.abs(present - wanted).max()))
            rows /= np.maximum(present, TINY)[:, None]
            rows *= np.maximum(wanted, 1e-100)[:, None]
        if largest < 1e-12:
            break
    return joint / joint.sum()
