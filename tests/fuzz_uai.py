"""Coverage-guided fuzzing of the UAI parsers against the tests' plain ones.

Install atheris, then run ``python -m tests.fuzz_uai -max_total_time=180`` from the project's root.
"""

import gzip
import sys
import tempfile
import warnings
from pathlib import Path

from tests.uai.reference import BAYES, MARKOV, plain_evidence_readings, plain_model

SEEDS = [
    MARKOV.encode(),
    BAYES.encode(),
    BAYES.encode("utf-16"),
    gzip.compress(MARKOV.encode()),
    b"MARKOV 2 1 4 2 0 1 0 1 5e-324 1 1.7e308 more",
    b"2 1 0 3 0",
    b"2\n1 0 1\n2 0 0 1 1\n",
    b"0\n2 0\n",
]


def main():
    import atheris

    with atheris.instrument_imports(include=["pgmpy_fcover"]):
        from pgmpy_fcover._uai import UAIFormatError, bayes, evidence, parser, storage, tokens

    def check_model(text):
        parsed = parser.parse_model(tokens.Tokens(text, "fuzz"))
        tables = [(list(scope), table.tolist()) for scope, table in parsed.tables()]
        assert (parsed.cardinalities, tables) == plain_model(text)
        bayes.judge(parsed)

    def check_evidence(text):
        assert evidence.parse_evidence(tokens.Tokens(text, "fuzz")) in plain_evidence_readings(text)

    def check(content):
        for check_format in (check_model, check_evidence):
            try:
                check_format(storage.decode(content, "fuzz"))
            except UAIFormatError as error:
                assert str(error).isprintable()

    warnings.simplefilter("error")
    # Small chunks, so that short inputs cross their borders.
    tokens._CHUNK_BYTES = 48
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(SEEDS):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([*sys.argv, corpus], check)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
