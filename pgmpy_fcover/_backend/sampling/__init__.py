"""Estimates, confidence limits and samples. Start at schedule.py."""
