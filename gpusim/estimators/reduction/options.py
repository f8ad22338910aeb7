"""These objects name the ways to reduce variance, and are read from `method`."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...engine import checks
from ...engine.storage.identity import RecordsArguments
from ..driver import DEFAULT_SAMPLES

SCRAMBLINGS = (8, 16, 32, 64, 128)


class Technique(RecordsArguments):
    _name: ClassVar[str]


@dataclass(frozen=True)
class Antithetic(Technique):
    """Pair each draw with the one at the opposite quantile of every input.

    Hammersley and Morton (1956), "A new Monte Carlo technique: antithetic variates".
    """

    _name = "antithetic"


@dataclass(frozen=True)
class RaoBlackwell(Technique):
    """Average `conditional(x, *args)`, the mean of `f` given some part of `x`, in place of `f`.

    Trotter and Tukey (1956), "Conditional Monte Carlo for normal samples". `f` is still evaluated,
    to measure the gain and to check that the two agree.
    """

    conditional: Callable[..., Any]
    _name = "rao_blackwell"

    def __post_init__(self) -> None:
        checks.function("conditional", self.conditional)


@dataclass(frozen=True)
class LatinHypercube(Technique):
    """Stratify every input at once. McKay, Beckman and Conover (1979), Technometrics 21."""

    _name = "latin_hypercube"


@dataclass(frozen=True, eq=False)
class Stratified(Technique):
    """Share the draws among strata of equal probability. Neyman (1934), JRSS 97.

    Args:
        strata: How many to cut the first input into, or a tuple with a count for each of the first
            few inputs.
        allocation: "proportional", or "neyman" to give more to where a pilot run finds `f` varied.
        direction: Cut along this combination of the inputs' normal scores instead. With a tuple of
            strata it has a row for each count, and the rows are made orthogonal in order.
    """

    strata: int | tuple[int, ...] = 64
    _: KW_ONLY
    allocation: str = "proportional"
    direction: Any = None
    _name = "stratified"

    def __post_init__(self) -> None:
        checks.choice("allocation", self.allocation, ("proportional", "neyman"))
        if not self._counts:
            raise ValueError("strata must hold at least one count")

    @property
    def _counts(self) -> list[int]:
        counts = self.strata if np.ndim(self.strata) else [self.strata]
        return [checks.count("strata", each, most=2**20) for each in counts]  # type: ignore[union-attr]


@dataclass(frozen=True)
class _Scrambled(Technique):
    scramblings: int = 32

    def __post_init__(self) -> None:
        if checks.count("scramblings", self.scramblings) not in SCRAMBLINGS:
            raise ValueError(f"scramblings must be one of {SCRAMBLINGS}, not {self.scramblings!r}")


@dataclass(frozen=True)
class Sobol(_Scrambled):
    """Use Sobol's (1967) points, with the error from `scramblings` independent scramblings."""

    _name = "sobol"


@dataclass(frozen=True)
class Halton(_Scrambled):
    """Use Halton's (1960) points, with the error from `scramblings` independent scramblings."""

    _name = "halton"


@dataclass(frozen=True, eq=False)
class Control(RecordsArguments):
    """A control is a function of the same draw as `f`, whose mean is known.

    Lavenberg and Welch (1981), Management Science 27.

    Args:
        function: It is called as `function(x, *args)`, and returns a number or an array.
        mean: Its exact mean.
        form: "additive" subtracts the best multiple of its error from `f`. "ratio" multiplies the
            estimate by `mean` over its average, which suits an `f` that is proportional to it.
    """

    function: Callable[..., Any]
    mean: Any
    _: KW_ONLY
    form: str = "additive"

    def __post_init__(self) -> None:
        checks.function("function", self.function)
        checks.choice("form", self.form, ("additive", "ratio"))
        if not checks.finite_array("mean", self.mean).all() and self.form == "ratio":
            raise ValueError('a control of form "ratio" must not have a mean of zero')


_BY_NAME: dict[str, Technique | None] = {
    "plain": None,
    **{each._name: each for each in (Antithetic(), Stratified(), LatinHypercube())},
    **{each._name: each for each in (Sobol(), Halton())},
    "neyman": Stratified(allocation="neyman"),
}


class ReductionPlan(NamedTuple):
    # The one technique that places the points, if they are not independent.
    design: Technique | None
    is_antithetic: bool
    conditional: Callable[..., Any] | None
    controls: tuple[Control, ...]

    @property
    def is_plain(self) -> bool:
        return not any(self)

    @property
    def usual_count(self) -> int:
        """Sobol's points are best balanced at a power of two."""
        return 2**20 if isinstance(self.design, Sobol) else DEFAULT_SAMPLES

    @classmethod
    def of(cls, method: Any, controls: Any = None) -> "ReductionPlan":
        listed = method if isinstance(method, list | tuple) else [method]
        chosen = [each if isinstance(each, Technique) else _by_name(each) for each in (listed)]
        techniques = [each for each in chosen if each is not None]
        if len({each._name for each in techniques}) < len(techniques):
            raise ValueError(f"method names one technique twice: {method!r}")
        designs = [each for each in techniques if not isinstance(each, Antithetic | RaoBlackwell)]
        if len(designs) > 1:
            raise ValueError(
                f"method cannot combine {designs[0]._name} with {designs[1]._name}, since each "
                "places the points; choose one"
            )
        conditional = next(
            (each.conditional for each in techniques if isinstance(each, RaoBlackwell)), None
        )
        design = designs[0] if designs else None
        return cls(design, Antithetic() in techniques, conditional, _as_controls(controls))


def _by_name(method: Any) -> Technique | None:
    if isinstance(method, type) and issubclass(method, Technique):
        raise TypeError(f"method is the class {method.__name__}; call it, as {method.__name__}()")
    return _BY_NAME[checks.choice("method", method, tuple(_BY_NAME))]


def _as_controls(controls: Any) -> tuple[Control, ...]:
    def is_pair(value: Any) -> bool:
        return isinstance(value, list | tuple) and len(value) == 2 and callable(value[0])

    if controls is None:
        return ()
    is_one = isinstance(controls, Control) or is_pair(controls)
    checked = []
    for each in controls if isinstance(controls, list | tuple) and not is_one else [controls]:
        if not (isinstance(each, Control) or is_pair(each)):
            raise TypeError(
                "controls must be (function, mean) pairs or gs.methods.Control objects, "
                f"not {each!r}"
            )
        checked.append(each if isinstance(each, Control) else Control(*each))
    return tuple(checked)
