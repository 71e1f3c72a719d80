"""Budgets, prices, the scheduler and workers."""
