"""The command gives these exit codes, and prints JSON for programs."""

import json
from typing import Any

SUCCESS = 0
FAILED = 1
BAD_INPUT = 2
UNCONVERGED = 3
# As a shell reports a death by these signals.
INTERRUPTED = 130
TERMINATED = 143


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


class Terminated(BaseException):
    """This is to SIGTERM as KeyboardInterrupt is to SIGINT."""
