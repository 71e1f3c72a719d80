"""Readers and writers of the UAI file formats.

pgmpy takes seconds to import, so this package imports it only once a file has proved good.
"""

from pgmpy_fcover._uai.errors import UAIFormatError
from pgmpy_fcover._uai.evidence import read_uai_evidence, read_uai_evidence_sets
from pgmpy_fcover._uai.reader import read_uai
from pgmpy_fcover._uai.writer import write_uai, write_uai_evidence

__all__ = [
    "UAIFormatError",
    "read_uai",
    "read_uai_evidence",
    "read_uai_evidence_sets",
    "write_uai",
    "write_uai_evidence",
]
