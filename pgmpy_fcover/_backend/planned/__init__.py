"""Plan for a structure once, and then evaluate ln Z with its gradient for many tables."""
