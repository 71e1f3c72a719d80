"""The conditional class's solver. Start at solver.py."""
