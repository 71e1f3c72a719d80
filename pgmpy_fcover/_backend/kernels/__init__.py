"""Loops that NumPy cannot batch. Arrays go in and out, and every choice of policy is the caller's."""
