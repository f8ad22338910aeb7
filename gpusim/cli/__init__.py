"""The `gpusim` command."""

import argparse
import sys
from collections.abc import Sequence

from .. import backends
from ..version import __version__
from .info import info
from .selftest import selftest


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 0 on success, 1 if a check failed, and 2 on bad input."""
    parser = argparse.ArgumentParser(
        prog="gpusim", description="Monte Carlo on CUDA, CPU or NumPy."
    )
    parser.add_argument("--version", action="version", version=f"gpusim {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("info", help="list the back ends, and why any is unavailable")
    check = commands.add_parser(
        "selftest", help="check each back end against NumPy and exact values"
    )
    check.add_argument("--backend", choices=backends.NAMES, help="check only this one")
    arguments = parser.parse_args(argv)
    try:
        return info() if arguments.command == "info" else selftest(arguments.backend)
    except ValueError as error:
        print(f"gpusim: {error}", file=sys.stderr)
        return 2
