"""What each kind of work takes, in seconds on a reference core.

Engines price their work in these units and charge it to a `Budget`. A price depends on sizes alone, so work without
a time limit makes the same choices on every machine. Under a time limit, `Pace` corrects the prices by measurement.
"""

# Work in Python, for each item.
INTERPRETED = 6e-8  # one step of a kernel that is not compiled
STEP = 1e-6  # one turn of an inner loop
FACTOR = 5e-6  # visiting a factor or a region
VARIABLE = 2e-5  # visiting a variable and its neighbours

# The fixed cost of NumPy calls, whatever the size of the arrays.
CALLS = 5e-5  # a short function of a dozen calls
GROUP = 3e-4  # everything that a pass does with one group of equally shaped tables
SETUP = 2e-3  # building a problem or a plan

# Work in NumPy, for each entry.
FLOP = 7e-11  # a multiplication within a matrix product
STREAMED = 2e-9  # arithmetic on contiguous arrays
GATHERED = 4e-9  # a read through an index, or a transposed copy
ENTRY = 1e-8  # a log-sum-exp
COPIED = 3e-8  # several passes over a copy
DRAW = 7e-8  # drawing one variable of one sample
LISTED = 3e-7  # sorting, or converting to Python objects

# Writing an entry and reading it again, by the log2 of its table's size. Large tables miss the caches.
STORED = {18: 3e-9, 20: 5e-9, 22: 1e-8, 24: 1.3e-8}

# Compiled kernels.
NUMBA = 0.5  # importing Numba, and loading kernels from its cache
COMPILED_RATIO = 1 / 30  # the time of a kernel, over its time in plain Python

# The SAT solver.
PROPAGATION = 1.5e-7
CONFLICT = 1.5e-5

# Starting a process: a bare interpreter, and a worker that imports this package.
INTERPRETER = 0.08
WORKER = 1.0
