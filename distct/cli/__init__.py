"""The `distct` command. Each command imports what it needs when it runs, so help is instant."""

import sys


def say(message: str) -> None:
    print(message, file=sys.stderr)
