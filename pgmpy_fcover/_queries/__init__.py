"""Questions about a model in integers, and the work that is remembered for each evidence set."""
