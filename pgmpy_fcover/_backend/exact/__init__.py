"""Exact elimination. Start at schedule.py."""
