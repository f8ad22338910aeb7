"""Starts the `gpusim` command. It lies outside the package, so that it runs before that loads."""

import signal


def main() -> int:
    # There is nothing to save yet, so Ctrl-C may end the process, which leaves no traceback.
    handler = signal.getsignal(signal.SIGINT)
    if handler is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from gpusim import cli

    signal.signal(signal.SIGINT, handler)
    return cli.main()
