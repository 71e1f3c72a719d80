"""The inference classes and their results, in pgmpy's conventions."""
