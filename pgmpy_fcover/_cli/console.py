"""Messages on standard error, and exit statuses."""

import sys

SUCCEEDED = 0
FAILED = 1
MISUSED = 2
INTERRUPTED = 130


def say(message: str) -> None:
    """Print one line, whatever line breaks a file name or a library's message holds."""
    print("fcover:", *message.splitlines(), file=sys.stderr)
