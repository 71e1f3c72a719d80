"""Maximum likelihood. Start at schedule.py."""
