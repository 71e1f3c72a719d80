"""A model as arrays, its constraints, and what is asked of it."""
