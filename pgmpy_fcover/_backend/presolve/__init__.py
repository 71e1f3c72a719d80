"""Make a model smaller before it is solved, and map the answers back. Start at presolved.py."""
