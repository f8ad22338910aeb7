"""A plan checks a whole job against any earlier results, before any of its work."""

import secrets
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from .. import backends
from ..coded_warnings import MonteCarloWarning
from ..engine.context import usable_backend
from ..engine.dask_executor import Cluster
from ..engine.phases import only_checking
from ..engine.results.formatting import listing
from ..engine.storage.files import CheckpointError
from ..engine.unpacking import of_one_vector
from ..simulators.signature import declared_rng, rng_parameter
from .arguments import Values, described, function_of, models_of, named_inputs, with_args
from .derivatives import derivatives_of
from .document import Document, for_json, identity, with_parameters
from .folder import CaseEntry, FolderRecord, checkpoint_of, versions
from .kinds import Kind
from .portfolio import portfolio_of
from .sources import Sources

_READ_APART = (
    "kind",
    "measure",
    "function",
    "args",
    "data",
    "inputs",
    "portfolio",
    "models",
    "seed",
    "derivatives",
)


class CaseCall(NamedTuple):
    kind: Kind
    arguments: dict[str, Any]

    @classmethod
    def of(cls, settings: Mapping[str, Any], sources: Sources) -> "CaseCall":
        """Return the call without its seed, which a results folder may supply."""
        kind, values = Kind.of(settings), Values(sources)
        kind.check_keys(settings)
        arguments: dict[str, Any] = {}
        parts, takes_rng = None, False
        if "inputs" in settings:
            inputs = values.of("inputs", "inputs", settings["inputs"])
            if isinstance(inputs, dict):
                members, parts = named_inputs(inputs)
                # A derivative knows a distribution's parameters by the job's own names for them.
                inputs = [inputs[name] for name in parts] if "derivatives" in settings else members
            arguments["inputs"] = inputs
        if "portfolio" in settings:
            arguments["portfolio"] = portfolio_of(values, settings["portfolio"])
        if "models" in settings:
            arguments["models"] = models_of(values, settings)
        if name := kind.function_parameter:
            is_given = settings["function"] != "none"
            function = function_of(values, settings["function"]) if is_given else None
            takes_rng = "max_steps" in kind.parameters and declared_rng(function) is not None
            takes_rng &= "rng" not in settings.get("args", ())
            if has_no_point := kind.may_simulate() and "inputs" not in settings:
                if not takes_rng:
                    raise kind.missing("inputs", settings)
                arguments["inputs"] = None
            arguments[name] = None
            if function is not None:
                # A step's second parameter gets the generator, whatever it is called.
                points = (not has_no_point) + (kind.name == "passage" and not takes_rng)
                arguments[name], arguments["args"] = with_args(
                    values, function, settings, points, ["rng"] * takes_rng
                )
        if parts is not None:
            args, is_vectorized = arguments.get("args", ()), settings.get("vectorized") is True
            values = Values(sources, lambda each: of_one_vector(each, parts, args, is_vectorized))
            if name and arguments[name] is not None:
                rng = rng_parameter(arguments[name], 1 + len(args)) if takes_rng else None
                arguments[name] = of_one_vector(arguments[name], parts, args, is_vectorized, rng)
        for key, value in settings.items():
            if key not in _READ_APART:
                arguments[key] = values.of(key, key, value)
        if "derivatives" in settings:
            arguments["derivatives"] = derivatives_of(settings)
        return cls(kind, arguments)

    def __call__(self, **options: Any) -> Any:
        return self.kind.call(**self.arguments | options)


# Few enough for a spreadsheet's 15 digits.
_SEED_BITS = 48


def label(entry: CaseEntry) -> str:
    values = ", ".join(f"{key} = {identity(value)}" for key, value in entry.parameters.items())
    return f"case {entry.number}" + (f" ({values})" if values else "")


@dataclass(frozen=True)
class JobPlan:
    document: Document
    sources: Sources
    folder: Path
    # As it will be written, once `this_run` has joined its runs.
    record: FolderRecord
    # From the command line, which overrides the job.
    backend: str | None
    is_for_cluster: bool

    @classmethod
    def checked(
        cls,
        document: Document,
        sources: Sources,
        folder: Path,
        earlier: FolderRecord | None,
        backend: str | None,
        is_for_cluster: bool,
    ) -> "JobPlan":
        grid = document.grid()
        settings = [with_parameters(document.settings, parameters) for parameters in grid]
        kind = Kind.of(settings[0]).name
        earlier = earlier or FolderRecord(kind, secrets.randbits(_SEED_BITS))
        matches = earlier.matches(zip(grid, settings, strict=True))
        seed = _seed(document.settings, earlier.seed)
        record = _continued(earlier, kind, seed, folder, grid, matches)
        plan = cls(document, sources, folder, record, backend, is_for_cluster)
        for entry, own, match in zip(record.cases, settings, matches, strict=True):
            with _naming(entry, own):
                plan._check(entry, own, earlier, match)
        return plan

    def settings(self, entry: CaseEntry) -> dict[str, Any]:
        return with_parameters(self.document.settings, entry.parameters)

    def call(self, entry: CaseEntry) -> CaseCall:
        settings = self.settings(entry)
        call = CaseCall.of(settings, self.sources)
        call.arguments["seed"] = _seed(settings, self.record.seed)
        call.arguments["checkpoint"] = checkpoint_of(self.folder, entry.number)
        if self.backend is not None:
            call.arguments["backend"] = self.backend
        return call

    def at_home(self, call: CaseCall) -> CaseCall:
        """Return the call for this machine, which may lack the workers' back end."""
        name = backends.requested(call.arguments.get("backend"))
        if self.is_for_cluster and name in backends.NAMES:
            return call._replace(arguments=call.arguments | {"backend": usable_backend(name)})
        return call

    def _check(
        self, entry: CaseEntry, settings: Mapping, earlier: FolderRecord, match: CaseEntry | None
    ) -> None:
        with warnings.catch_warnings():
            # The run itself raises them again.
            warnings.simplefilter("ignore", MonteCarloWarning)
            call = self.call(entry)
            changes = earlier.changes(match, settings, self.sources.digests) if match else []
            try:
                with only_checking():
                    self.at_home(call)(progress=False)
            except CheckpointError as error:
                if not changes:
                    raise
                raise CheckpointError(
                    f"{error}\nChanged since the last run: {listing(changes)}. To start afresh, "
                    f"give another --output, or delete {self.folder}."
                ) from None
        entry.outdated = match is not None and (match.outdated or bool(changes))

    def this_run(self, client: Any) -> dict[str, Any]:
        """Refuse a cluster that has no workers, or whose workers lack the back end."""
        name = self.call(self.record.cases[0]).arguments.get("backend")
        if client is None:
            backend = backends.select(name)
            name, device = backend.name, backend.description
        else:
            cluster = Cluster(client, backends.requested(name))
            name, device = cluster.backend, f"{len(set(cluster.slots()))} Dask workers"
        return {
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "versions": versions(),
            "backend": name,
            "device": device,
            "job": self.document.path.name,
            "settings": for_json(self.document.settings),
            "sweep": for_json(self.document.sweep),
            "files": self.sources.digests,
        }


def _seed(settings: Mapping[str, Any], recorded: int) -> Any:
    if (seed := settings.get("seed", "none")) == "none":
        return recorded
    return int(seed) if isinstance(seed, float) and seed.is_integer() else seed


def _continued(
    earlier: FolderRecord,
    kind: str,
    seed: int,
    folder: Path,
    grid: list[dict],
    matches: list[CaseEntry | None],
) -> FolderRecord:
    if kind != earlier.kind:
        raise CheckpointError(
            f"{folder} holds a job of kind {earlier.kind!r}, and this one is {kind!r}; give "
            "another --output, or delete that folder"
        )
    stored = earlier.cases + earlier.earlier_cases
    numbers = count(max((entry.number for entry in stored), default=0) + 1)
    run = len(earlier.runs)
    cases = [
        CaseEntry(next(numbers), parameters, run)
        if match is None
        else replace(match, parameters=parameters, run=run, error=None)
        for parameters, match in zip(grid, matches, strict=True)
    ]
    kept = {entry.number for entry in cases}
    rest = [entry for entry in stored if entry.number not in kept]
    return FolderRecord(kind, seed, list(earlier.runs), cases, rest)


@contextmanager
def _naming(entry: CaseEntry, settings: Mapping[str, Any]) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:  # The job's own Python may raise anything.
        start = f"{label(entry)}: " if entry.parameters else ""
        raise ValueError(start + described(error, settings)) from error
