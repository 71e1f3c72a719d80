"""pgmpy models and evidence, turned into integer scopes and log tables."""
