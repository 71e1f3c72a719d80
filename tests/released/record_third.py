"""Write fitted estimators with the code of the third release.

Unpack commit 2974887, put it first on PYTHONPATH, and run this file.
"""

import itertools
import lzma
import pickle
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pgmpy

import pgmpy_fcover as fc

DATA = pd.DataFrame(list(itertools.product([0, 1], [0, 1], "ab", [0, 1]))[3:] * 2, columns=list("ABCD"))[:-4]

if __name__ == "__main__":
    graph = nx.complete_graph("ABCD")
    fits = {"exact": fc.MarkovNetworkMLE(structure=graph).fit(DATA), "unfinished": fc.MarkovNetworkMLE(time_limit=0)}
    fits["unfinished"].fit(graph, DATA)
    versions = {library.__name__: library.__version__ for library in (np, pd, nx, pgmpy)}
    stored = {"versions": versions, "pickles": {name: pickle.dumps(fit, protocol=4) for name, fit in fits.items()}}
    Path(__file__).with_name("third.pickle.xz").write_bytes(lzma.compress(pickle.dumps(stored, protocol=4)))
