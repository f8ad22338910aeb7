"""Runs each benchmark in a process of its own, and writes its tables into docs/benchmarks.md.

It takes from half an hour to a few hours on two cores, which must be otherwise idle.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import pages
from harness import describe_machine

PAGE = pages.DOCS / "benchmarks.md"
NAMES = (
    *("throughput", "paths", "ising", "gradient", "scaling", "latency", "host_share", "models"),
    *(
        "simulators",
        "tails",
        "tail_calls",
        "tail_inputs",
        "tail_coverage",
        "derivatives",
        "credit",
        "posteriors",
        "tempering",
        "bootstrap",
        "annealing",
        "batch",
    ),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"only these, of {', '.join(NAMES)}")
    parser.add_argument("--posteriors", metavar="FOLDER", help="see posteriors.py --help")
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"there is no benchmark named {unknown.pop()!r}")
    machine = describe_machine()
    print(machine)
    failed = []
    for name in options.names or NAMES:
        print(f"\n{name}", flush=True)
        if name == "posteriors" and not options.posteriors:
            print("Left out, since it needs --posteriors.")
            continue
        given = [options.posteriors] if name == "posteriors" else []
        command = [sys.executable, Path(__file__).with_name(f"{name}.py"), *given]
        done = subprocess.run(command, stdout=subprocess.PIPE, encoding="utf-8")
        print(done.stdout, flush=True)
        if done.returncode:
            failed.append(name)
        else:
            pages.write(PAGE, name, f"{done.stdout.strip()}\n\n{machine}")
    if failed:
        raise SystemExit(f"these failed, and their tables are as they were: {', '.join(failed)}")


if __name__ == "__main__":
    main()
