"""MAP and marginal MAP. Start at schedule.py."""
