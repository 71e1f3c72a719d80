"""Sequential tree-reweighted message passing, for models whose tables have at most two variables."""
