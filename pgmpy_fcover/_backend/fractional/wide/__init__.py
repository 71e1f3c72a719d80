"""Regions that are eliminated instead of tabulated. Start at schedule.py."""
