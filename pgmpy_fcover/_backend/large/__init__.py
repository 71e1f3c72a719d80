"""Mini-buckets for very large models, planned many variables at a time. Start at solver.py."""
