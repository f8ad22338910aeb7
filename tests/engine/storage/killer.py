"""Runs each case in forked processes, and kills them at random moments until one finishes."""

import json
import os
import random
import signal
import time
from pathlib import Path

from gpusim.engine.storage.checkpoint import checkpoint_status, load_checkpoint

from ...problems.resumable_calls import CASES, assert_same_bits

_FEWEST_KILLS = 4


def _started(name, path):
    if child := os.fork():
        return child
    code = 1
    try:
        CASES[name].call(seed=1, checkpoint=path)
        code = 0
    finally:
        os._exit(code)


def _saves(path):
    """Yields once each time that the file is replaced, and None in between."""
    seen = None
    while True:
        now = path.stat().st_mtime_ns if path.exists() else None
        yield now if now != seen else None
        seen = now


def _killed_until_done(name, path, rng):
    """How many kills fell on unfinished work. Some fall while the file is being written."""
    kills, saves = 0, _saves(path)
    while True:
        # The moment goes by saves and not by the clock alone, so that any machine makes progress.
        child, wanted = _started(name, path), rng.randint(2, 3 + 2**kills)
        while wanted and not (ended := os.waitpid(child, os.WNOHANG))[0]:
            wanted -= next(saves) is not None
            time.sleep(0.0005)
        if not ended[0]:
            time.sleep(rng.uniform(0, 0.01))
            os.kill(child, signal.SIGKILL)
            ended = os.waitpid(child, 0)
        assert os.waitstatus_to_exitcode(ended[1]) in (0, -signal.SIGKILL)
        if checkpoint_status(path).is_finished:
            return kills
        assert load_checkpoint(path).interrupted
        kills += 1


def main(folder, names):
    from gpusim.engine import executor as pacing

    os.environ["GPUSIM_CHECKPOINT_SECONDS"], pacing.LAUNCH_SECONDS = "0", 0.002
    rng, kills = random.Random(1), dict.fromkeys(names, 0)
    for name in names:
        wanted = CASES[name].call(seed=1)
        for attempt in range(20):
            path = Path(folder) / f"{name}-{attempt}.npz"
            kills[name] += _killed_until_done(name, path, rng)
            assert_same_bits(load_checkpoint(path), wanted)
            if kills[name] >= _FEWEST_KILLS:
                break
    print(json.dumps(kills))
