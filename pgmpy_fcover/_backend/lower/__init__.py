"""Lower bounds on ln Z by structured mean field. Start at schedule.py."""
