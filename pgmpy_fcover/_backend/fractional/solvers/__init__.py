"""The solvers of the paper's class. method.py chooses among them."""
