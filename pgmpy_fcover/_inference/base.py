"""The methods that both inference classes share, in pgmpy's conventions."""

from .analysis import Analysis
from .batch import TableQuestions
from .bounds import Bounds
from .estimates import Estimates
from .maxima import Maxima


class CoveringInference(Bounds, Estimates, Maxima, TableQuestions, Analysis):
    """Every question. A subclass supplies the method, and says what its covers look like."""
