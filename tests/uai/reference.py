"""Plain, slow readings of the UAI formats, which share no code with the package."""

import itertools
import math
from decimal import Decimal

import numpy as np

MARKOV = """MARKOV
3
2 3 2
3
2 1 0
2 1 2
1 2

6
0.5 4e-3
2 1.25E+1
0 3

6
1 2
3 4
5 6.5

2
0.25 0.75
"""
# The sum over x1 of (row sum of the first table) * (second table's row . third table).
MARKOV_Z = 0.504 * 1.75 + 14.5 * 3.75 + 3 * 6.125

BAYES = """BAYES
3
2 3 2
3
3 2 0 1
1 2
2 2 0

12
0.1 0.2 0.7
0.3 0.3 0.4
1 0 0
0.25 0.25 0.5

2
0.4 0.6

4
0.9 0.1
0.2 0.8
"""


def _require(condition):
    if not condition:
        raise ValueError("not a UAI file")


def _integer(word):
    _require(word.isdigit())
    return int(Decimal(word.decode()))


def _entry(word):
    _require(word and set(word) <= set(b"0123456789+-.eE"))
    value = float(word)
    is_zero = not set(word.lower().split(b"e")[0]) & set(b"123456789")
    _require(0 <= value < math.inf and (value == 0) == is_zero)
    return value


def plain_model(text):
    """Return the cardinalities and each (scope, flat table), or raise ValueError."""
    words = iter(text.split())
    _require(next(words, b"").upper() in (b"MARKOV", b"BAYES"))

    def counted(read):
        return [read(next(words, b"")) for _ in range(_integer(next(words, b"")))]

    cardinalities = counted(_integer)
    scopes = [counted(_integer) for _ in range(_integer(next(words, b"")))]
    factors = [(scope, counted(_entry)) for scope in scopes]
    _require(0 not in cardinalities)
    for scope, table in factors:
        _require(len(set(scope)) == len(scope) and all(variable < len(cardinalities) for variable in scope))
        _require(len(table) == math.prod(cardinalities[variable] for variable in scope))
    return cardinalities, factors


def plain_evidence_readings(text):
    """Return every list of evidence sets that the numbers can mean, ignoring line breaks."""
    numbers = [_integer(word) for word in text.split()]
    if numbers in ([], [0, 2, 0]):
        return [[{}]]
    readings = []
    for count, rest in ((1, numbers), (numbers[0], numbers[1:])):
        sets = []
        while rest and len(rest) > 2 * rest[0]:
            end = 1 + 2 * rest[0]
            sets.append(set(zip(rest[1:end:2], rest[2:end:2], strict=True)))
            rest = rest[end:]
        if not rest and len(sets) == count and all(len(dict(pairs)) == len(pairs) for pairs in sets):
            readings.append([dict(pairs) for pairs in sets])
    return readings


def joint_of_text(text):
    """Return the unnormalised joint table of a model file, by enumeration."""
    cardinalities, factors = plain_model(text.encode() if isinstance(text, str) else text)
    joint = np.ones(cardinalities)
    for states in itertools.product(*map(range, cardinalities)):
        for scope, table in factors:
            index = 0
            for variable in scope:
                index = index * cardinalities[variable] + states[variable]
            joint[states] *= table[index]
    return joint


def joint_of_model(model):
    """Return the unnormalised joint table of a pgmpy model over the variables 0 to n - 1."""
    factors = model.cpds if hasattr(model, "cpds") else model.factors
    operands = [item for factor in factors for item in (factor.values, factor.variables)]
    return np.einsum(*operands, sorted(model.nodes()))
