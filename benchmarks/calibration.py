"""How often each 95% interval covers a known answer. It writes the tables in docs/calibration.md.

The exit status is 1 if a row that was measured covers too seldom and does not warn.
"""

import argparse
import gc
import multiprocessing
import os
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

# The calls are too short to gain from threads, and NumPy reads its count once, on import.
for variable in ("GPUSIM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
# Many of the exact answers are kept with the tests.
sys.path.append(str(ROOT))

from benchmarks.calibration_suite import measuring, page  # noqa: E402
from benchmarks.calibration_suite.sections import SECTIONS  # noqa: E402

CASES = {f"{each.title}: {case.name}": case for each in SECTIONS for case in each.cases}


def _calm_the_collector() -> None:
    """It would otherwise walk all of SciPy, again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


def _measure(name: str, seeds: int) -> tuple[list[measuring.Row], float]:
    case, began = CASES[name], time.process_time()
    rows = measuring.measure(case._replace(seeds=max(case.seeds, seeds)))
    return rows, time.process_time() - began


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "patterns", nargs="*", help='only the cases whose "Section: case" one of these matches'
    )
    parser.add_argument("--list", action="store_true", help="name the cases, and run none")
    parser.add_argument("--seeds", type=int, default=0, help="the fewest for any case")
    parser.add_argument("--processes", type=int, help="one for each core, unless given")
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "calibration.md")
    options = parser.parse_args()
    if unused := [p for p in options.patterns if not any(re.search(p, name) for name in CASES)]:
        parser.error(f"no case matches {unused[0]!r}; --list names them")
    names = [name for name in CASES if any(re.search(p, name) for p in options.patterns or [""])]
    if options.list:
        print(*names, sep="\n")
        return 0

    is_sound = True
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(options.processes, context, _calm_the_collector)
    try:
        running = {pool.submit(_measure, name, options.seeds): name for name in names}
        for done in as_completed(running):
            rows, seconds = done.result()
            page.merge(options.page, SECTIONS, CASES[running[done]], rows)
            print(*map(page.line, rows), f"    {seconds:.1f} s", sep="\n", flush=True)
            is_sound &= not any(row.has_failed for row in rows)
    finally:
        pool.shutdown(cancel_futures=True)
    return 0 if is_sound else 1


if __name__ == "__main__":
    sys.exit(main())
