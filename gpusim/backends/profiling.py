"""A profile says where the time of some calls went. The back ends report to it as they work."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

# A kernel that takes less of the kernels' time than this is not worth widening.
_NOTABLE_SHARE = 0.1


class Grid(NamedTuple):
    """A launch on a GPU has so many blocks of threads, for so many multiprocessors."""

    blocks: int
    multiprocessors: int


@dataclass
class KernelProfile:
    """This is what the kernels of one name did.

    Attributes:
        launches: How many times they were launched.
        seconds: How long they ran.
        lanes: The most chains, paths or streams of samples in one launch.
        blocks: On `cuda`, the most blocks of threads in one launch. Otherwise 0.
    """

    launches: int = 0
    seconds: float = 0.0
    lanes: int = 0
    blocks: int = 0


class Profile:
    """This holds the figures of a `profile` block. The three parts of the time add up to `seconds`.

    Attributes:
        seconds: The whole time in the block.
        compile_seconds: The time spent compiling and loading kernels, and in numba's compiler.
        kernel_seconds: The time for which kernels ran.
        host_seconds: The rest: tracing, tuning, statistics, copies and any model in plain Python.
        launches: How many kernels were launched.
        copies: How many arrays were copied to or from the back end's memory.
        bytes_copied: Their total size.
        kernels: A `KernelProfile` for each kernel, by name.
        advice: A sentence for each kernel that left over half of a GPU idle.
    """

    def __init__(self) -> None:
        self.compile_seconds, self.copies, self.bytes_copied = 0.0, 0, 0
        self.kernels: dict[str, KernelProfile] = {}
        self._began, self._ended = time.perf_counter(), math.inf
        self._multiprocessors = 0
        self._options: dict[str, tuple[str, int]] = {}

    @property
    def seconds(self) -> float:
        return min(self._ended, time.perf_counter()) - self._began

    @property
    def kernel_seconds(self) -> float:
        return sum((kernel.seconds for kernel in self.kernels.values()), 0.0)

    @property
    def host_seconds(self) -> float:
        return self.seconds - self.compile_seconds - self.kernel_seconds

    @property
    def launches(self) -> int:
        return sum(kernel.launches for kernel in self.kernels.values())

    @property
    def advice(self) -> list[str]:
        least_seconds = _NOTABLE_SHARE * self.kernel_seconds
        return [
            self._advice_on(name, kernel)
            for name, kernel in self.kernels.items()
            if 0 < 2 * kernel.blocks < self._multiprocessors and kernel.seconds >= least_seconds
        ]

    def _advice_on(self, name: str, kernel: KernelProfile) -> str:
        factor = self._multiprocessors / kernel.blocks
        if name in self._options:
            option, value = self._options[name]
            cure = f"{option}={math.ceil(value * factor)} would fill them all."
        else:
            cure = f"It would take {math.ceil(factor)} times as much work at once to fill them."
        used = f"{kernel.blocks} of {self._multiprocessors} multiprocessors"
        return f"The kernel {name!r} had work for {used}. {cure}"

    def to_dict(self) -> dict[str, Any]:
        """Return every figure under its name, in types that JSON can hold."""
        times = ("seconds", "compile_seconds", "kernel_seconds", "host_seconds")
        names = (*times, "launches", "copies", "bytes_copied", "advice")
        kernels = {name: asdict(kernel) for name, kernel in self.kernels.items()}
        return {**{name: getattr(self, name) for name in names}, "kernels": kernels}

    def summary(self) -> str:
        """Return the figures as lines of text, with the kernels in order of their time."""

        def line(label: str, seconds: float, remark: str = "") -> str:
            return f"{label:<20}{seconds:>10.3f} s{seconds / self.seconds:>6.0%}  {remark}".rstrip()

        lines = [line("compiling", self.compile_seconds), line("kernels", self.kernel_seconds)]
        for name, kernel in sorted(self.kernels.items(), key=lambda item: -item[1].seconds):
            remark = f"launches: {kernel.launches:,}, of up to {kernel.lanes:,} lanes"
            lines.append(line(f"  {name}", kernel.seconds, remark))
        copied = f"copies: {self.copies:,}, of {self.bytes_copied / 1e6:,.2f} MB in all"
        lines += [line("host", self.host_seconds, copied), line("total", self.seconds)]
        return "\n".join([*lines, *self.advice])

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        parts = f"compiling {self.compile_seconds:.3g} s, kernels {self.kernel_seconds:.3g} s"
        return f"<Profile: {parts}, host {self.host_seconds:.3g} s>"


_profiles: ContextVar[tuple[Profile, ...]] = ContextVar("profiles", default=())


@contextmanager
def profile() -> Iterator[Profile]:
    """Measure where the time goes in the calls of a `with` block, and yield a `Profile` of it.

    It sees the calls of its own thread. Time spent waiting for a cluster counts as the host's. On
    `cuda` it waits for each launch in order to time it, so the block may take a little longer.
    """
    opened = Profile()
    token = _profiles.set((*_profiles.get(), opened))
    try:
        yield opened
    finally:
        _profiles.reset(token)
        opened._ended = time.perf_counter()


def is_profiling() -> bool:
    return bool(_profiles.get())


@contextmanager
def on_host() -> Iterator[tuple[Profile, ...]]:
    """Hide the work in here from the open profiles, and yield them."""
    hidden, token = _profiles.get(), _profiles.set(())
    try:
        yield hidden
    finally:
        _profiles.reset(token)


class _Timed:
    """This gives each open profile the seconds spent in it, and nothing of what is done meanwhile.

    Every launch enters one, and a class is quicker to enter than a generator.
    """

    def __init__(self, record: Callable[[Profile, float], None]) -> None:
        self._record = record

    def __enter__(self) -> None:
        self._hidden, self._token = _profiles.get(), _profiles.set(())
        self._began = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        seconds = time.perf_counter() - self._began
        _profiles.reset(self._token)
        for each in self._hidden:
            self._record(each, seconds)


def compiling() -> AbstractContextManager[None]:
    def record(profile: Profile, seconds: float) -> None:
        profile.compile_seconds += seconds

    return _Timed(record)


def launching(
    name: str, lanes: int, launches: int = 1, grid: Grid | None = None
) -> AbstractContextManager[None]:
    def record(profile: Profile, seconds: float) -> None:
        kernel = profile.kernels.setdefault(name, KernelProfile())
        kernel.seconds += seconds
        kernel.launches += launches
        kernel.lanes = max(kernel.lanes, lanes)
        if grid is not None:
            kernel.blocks = max(kernel.blocks, grid.blocks)
            profile._multiprocessors = grid.multiprocessors

    return _Timed(record)


def note_copy(size: int) -> None:
    for each in _profiles.get():
        each.copies += 1
        each.bytes_copied += size


def note_option(kernel: str, option: str, value: int) -> None:
    """Say which of the call's options the lanes of this kernel are in proportion to."""
    for each in _profiles.get():
        each._options[kernel] = option, value
