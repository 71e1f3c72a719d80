"""Tabulated regions that grow. Start at schedule.py."""
