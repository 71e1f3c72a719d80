"""Upper bounds from the spectrum of the couplings, for binary pairwise models. They suit dense and frustrated ones."""
