"""Numerical engines, which see arrays and integers only."""
