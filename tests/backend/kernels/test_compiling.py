"""Kernels give the same results compiled or not, and Numba is loaded only when it pays."""

import os
import subprocess
import sys
import textwrap

import networkx as nx
import numpy as np
import pytest

from pgmpy_fcover._backend.exact.orders import OrderFinder
from pgmpy_fcover._backend.minibucket.splitting import Heuristic, split_buckets
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.models import pairwise, problem_of, random_model


def run(code, **environment):
    command = [sys.executable, "-W", "ignore::FutureWarning", "-c", textwrap.dedent(code)]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=True)


@pytest.mark.parametrize("seed", range(6))
def test_compiled_plans_equal_interpreted_ones(regime, seed):
    model = pairwise(nx.gnp_random_graph(45, 0.3, seed).edges) if seed % 2 else random_model(seed, count=40)
    problem = problem_of(model)

    def planned():
        order = OrderFinder(problem, seed).min_fill(Budget(), shuffled=seed > 2)
        tree = split_buckets(problem, Heuristic(order.variables, seed % 3, adapts=seed % 3 == 0), 30, Budget())
        return order.log2_cost, tree.scopes, tree.matches, tree.parents.tolist(), tree.homes.tolist()

    interpreted = planned()
    regime.large_models()
    assert planned() == interpreted


def test_min_fill_leaves_a_hub_to_the_end():
    order = OrderFinder(problem_of(pairwise(nx.wheel_graph(400).edges)), 0).min_fill(Budget())
    assert order.variables[-1] == 0 and 2**order.log2_cost < 16 * 400
    assert np.array_equal(np.sort(order.variables), np.arange(400))


def test_kernels_check_their_indices_in_tests():
    import numba

    assert numba.config.BOUNDSCHECK


def test_small_models_never_import_numba():
    run("""
        import sys
        from pgmpy_fcover import ConditionalCoveringInference, FractionalCoveringInference, spin_glass

        for kind in (ConditionalCoveringInference, FractionalCoveringInference):
            infer = kind(spin_glass(8))
            infer.query([0]), infer.tighten(time_limit=5), infer.map_estimate(), infer.sample(3), infer.estimate()
        assert "numba" not in sys.modules
    """)


COUNT_FILL = """
    import numpy as np
    from pgmpy_fcover._backend.kernels.compiling import compiled
    from pgmpy_fcover._backend.kernels.orders import count_fill
    from pgmpy_fcover._backend.runtime.budget import Budget

    def count():
        run, fill = compiled(count_fill, Budget(seconds=0.05)), np.zeros(3, int)
        run(np.array([0, 2, 4, 6]), np.array([1, 2, 0, 2, 0, 1]), fill - 1, fill, 0, 3)
        assert fill.tolist() == [2, 2, 2]
"""


def test_compiling_is_announced_and_needs_no_folder_for_its_cache():
    found = run(f"""{COUNT_FILL}
    from numba.core.caching import CacheImpl
    from pgmpy_fcover._inference.progress import Ticker

    CacheImpl._locator_classes = []
    with Ticker("Estimating", 0.05, True).bar:
        count()
    """)
    assert "Compiling" in found.stderr and "the time limit does not count" in found.stderr


def test_the_cache_is_used_and_a_damaged_one_is_replaced(tmp_path):
    def compiles():
        return "had to compile" in run(f"{COUNT_FILL}\n    count()", NUMBA_CACHE_DIR=str(tmp_path)).stderr

    assert compiles()
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(index.read_bytes()[:-9])
    assert compiles() and not compiles()
