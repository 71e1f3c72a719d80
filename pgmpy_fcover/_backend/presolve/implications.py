"""What the zeros imply beyond propagation: impossible states, and variables that determine each other."""

from dataclasses import dataclass, field

import numpy as np

from ..model.arrays import BoolArray, IntArray, groups_of, label_rows
from ..model.clauses import Formula, formula_of
from ..model.problem import Problem, assemble, group_factors
from ..model.sat import InfeasibleError, SatSolver
from ..model.softmax import log_of
from ..runtime.budget import Budget, OutOfTimeError

# Random models rule out most guesses more cheaply than a question about each would.
_FIRST_MODELS = 12
# The search gives up after this many wrong guesses, and so many more for each right one.
_PATIENCE, _PATIENCE_PER_PROOF = 24, 4
# No single question may take more than this share of the budget.
_QUESTION_SHARE = 1 / 16


@dataclass(eq=False)
class Implications:
    """Proved facts. A tie is two variables and the table of the pairs of states that they may take."""

    problem: Problem
    allowed: BoolArray
    ties: list[tuple[tuple[int, int], BoolArray]] = field(default_factory=list)

    @property
    def count(self) -> int:
        return int((~self.allowed).sum()) + len(self.ties)

    def applied(self) -> tuple[Problem, BoolArray]:
        """Return the problem with a table for each tie, and the states to keep. The distribution is the same."""
        problem = self.problem
        if self.ties:
            tables = group_factors((pair, log_of(table.astype(float))) for pair, table in self.ties)
            problem = assemble(problem.cards, [*problem.groups, *tables], problem.constant, problem.keeps_scopes)
        return problem, self.allowed


def implied(problem: Problem, budget: Budget) -> Implications:
    """Return what can be proved within ``budget``. Raise `InfeasibleError` on a proof that Z is 0."""
    if problem.constant == -np.inf:
        raise InfeasibleError
    found = Implications(problem, np.ones(len(problem.state_owner), dtype=bool))
    try:
        if (formula := formula_of(problem, budget)).clauses:
            _Prover(found, formula, budget).run()
    except OutOfTimeError:
        pass
    return found


class _Prover:
    """Guesses that what held in every model so far always holds, and asks for a model in which it does not."""

    def __init__(self, found: Implications, formula: Formula, budget: Budget) -> None:
        self._found, self._problem, self._literals, self._budget = found, found.problem, formula.literals, budget
        self._sat = SatSolver(formula, budget)
        self._rng = np.random.default_rng(0)
        self._constrained = formula.literals[self._problem.state_starts[:-1]] != 0
        # States are ranked as they first appear, so tied variables show the same ranks, and stay in one class.
        self._ranks = np.full(len(formula.literals), -1)
        self._seen_counts = np.zeros(len(self._constrained), dtype=np.intp)
        self._classes: IntArray = np.zeros(len(self._constrained), dtype=np.intp)
        self._wrong_guesses = 0

    def run(self) -> None:
        for _ in range(_FIRST_MODELS):
            self._scatter()
            satisfiable = self._sat.solve(self._budget)
            if satisfiable is False:
                raise InfeasibleError
            if satisfiable is None or self._budget.expired:
                return
            self._note_model()
        self._prove_states_impossible()
        self._prove_ties()

    @property
    def _is_over(self) -> bool:
        return self._budget.expired or self._wrong_guesses > _PATIENCE + _PATIENCE_PER_PROOF * self._found.count

    def _prove_states_impossible(self) -> None:
        for state in self._rng.permutation(np.flatnonzero((self._ranks < 0) & (self._literals != 0))).tolist():
            if self._is_over:
                return
            if self._ranks[state] < 0 and self._refutes([int(self._literals[state])]):
                self._found.allowed[state] = False

    def _prove_ties(self) -> None:
        problem = self._problem
        unsettled = np.bincount(problem.state_owner, self._found.allowed) != self._seen_counts
        open_ = self._constrained & (self._seen_counts > 1) & ~unsettled
        while open_.any() and not self._is_over:
            variables = np.flatnonzero(open_)
            for members in groups_of(self._classes[variables]):
                leader, *others = variables[members].tolist()
                open_[leader] = False
                for other in others:
                    if self._is_over:
                        return
                    if self._classes[other] == self._classes[leader]:
                        open_[other] = not self._proves_tie(leader, other)

    def _proves_tie(self, leader: int, other: int) -> bool:
        first, second = self._problem.states_of(leader), self._problem.states_of(other)
        pairs = (self._ranks[first, None] == self._ranks[second]) & (self._ranks[second] >= 0)
        ones, others = np.nonzero(pairs)
        for one, partner in zip(self._literals[first][ones], self._literals[second][others], strict=True):
            if not self._refutes([int(one), -int(partner)]):
                return False
        self._found.ties.append(((leader, other), pairs))
        return True

    def _refutes(self, literals: list[int]) -> bool:
        satisfiable = self._sat.solve(self._budget.part(self._budget.remaining * _QUESTION_SHARE), literals)
        if satisfiable is False:
            self._sat.add([-literal for literal in literals])
            return True
        self._wrong_guesses += 1
        if satisfiable:
            self._note_model()
            self._scatter()
        return False

    def _scatter(self) -> None:
        """Steer the next model toward states not yet seen, and elsewhere at random."""
        appeal = self._rng.random(len(self._ranks)) + 0.5 * ((self._ranks < 0) & self._found.allowed)
        self._sat.prefer(self._problem.indicator(self._problem.likeliest(appeal)), appeal)
        self._budget.charge(1e-4 + 4e-7 * len(appeal))

    def _note_model(self) -> None:
        states = np.flatnonzero(self._sat.states())
        fresh = states[self._ranks[states] < 0]
        owners = self._problem.state_owner[fresh]
        self._ranks[fresh] = self._seen_counts[owners]
        self._seen_counts[owners] += 1
        signs = np.column_stack([self._classes[self._constrained], self._ranks[states]])
        self._classes[self._constrained] = label_rows(signs)[1]
