"""Weighted mini-buckets, for sums, maxima and gradients. Start at schedule.py."""
