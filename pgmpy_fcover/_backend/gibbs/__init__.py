"""Gibbs moves, which the samplers, MAP, the lower bound and learning share."""
