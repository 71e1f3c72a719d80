"""``python -m pgmpy_fcover`` is the ``fcover`` command."""

import sys

from pgmpy_fcover._cli import main

if __name__ == "__main__":
    sys.exit(main())
