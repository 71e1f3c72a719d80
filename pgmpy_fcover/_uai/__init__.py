"""Readers and writers of the UAI file formats.

pgmpy takes seconds to import, so this package imports it only once a file has proved good.
"""

from .errors import UAIFormatError
from .evidence import read_uai_evidence, read_uai_evidence_sets
from .reader import read_uai
from .writer import write_uai, write_uai_evidence

__all__ = [
    "UAIFormatError",
    "read_uai",
    "read_uai_evidence",
    "read_uai_evidence_sets",
    "write_uai",
    "write_uai_evidence",
]
