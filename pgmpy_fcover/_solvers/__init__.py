"""Anytime strategies that plan with the region layer and run on the backend."""
