"""`load` reads stored results."""

import os
from typing import Any

from .engine.storage.checkpoint import load_checkpoint


def load(path: str | os.PathLike) -> Any:
    """Return the result in a checkpoint.

    It runs none of the file, and disturbs no run that is using it.

    Unfinished work gives its figures so far, with `interrupted` set. For an estimator those are a
    plain `Estimate`, which is NaN where it has yet to begin.

    Args:
        path: What a call was given as `checkpoint`. Or the results folder of a job, which gives a
            list of its cases, each with its `number`, `parameters`, `status` and `result`.
    """
    if os.path.isdir(path := os.path.expanduser(path)):
        # Here, so that `import gpusim` does not wait for it.
        from .jobs import load_folder

        return load_folder(path)
    return load_checkpoint(path)
