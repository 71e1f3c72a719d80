"""Guaranteed bounds on the log partition function of pgmpy models."""

__version__ = "0.1.0"
