"""Bounds on a probability from the event's Markov blanket. Start at schedule.py."""
