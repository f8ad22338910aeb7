"""Each derivative gets the best estimator that its graph allows, and a term to average."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...compiler import Array, Breaks, NotSmooth, Shape, TracedFunction
from ...engine.block_tree import Summary
from .differences import (
    COARSE_STEPS,
    FINE_STEPS,
    CannotMove,
    Shifted,
    extrapolated,
    small_difference,
    wide_step,
)
from .family import Family
from .settings import Setting
from .unbiased import (
    REFUSALS,
    Differentiated,
    LikelihoodRatio,
    Table,
    elements_of,
    has_density_ratio,
)

# Each element takes up to six more copies of the model in the kernel.
_MOST_DIFFERENCED = 16
_LONG_RUN = 2**18
_RARE = "large scores"
_ANY_BREAK = Breaks.JUMPS | Breaks.KINKS


class PlannedDerivative(NamedTuple):
    """A term has a row for each element of the value, and these columns are one derivative's."""

    paths: tuple[str, ...]
    method: str
    term: str
    # In the shape of its setting, or of its two settings.
    columns: np.ndarray
    # Whether samples that all agree prove that there is no error.
    is_smooth: bool = False

    @property
    def check(self) -> str | None:
        """Return the term that measures the bias of differences."""
        return f"{self.term} check" if self.method == "differences" else None


class Derivatives:
    """This gives the terms for the derivatives of a family's mean, whose value has this `shape`.

    If the model `is_costly`, it must be called no more often than the estimate itself needs.
    `samples` is how many will be averaged, if that is known. If it `is_steep`, it counts as having
    jumps that its graph does not show.
    """

    def __init__(
        self,
        family: Family,
        requests: Mapping[Any, tuple[str, ...]],
        baseline: np.ndarray,
        *,
        is_costly: bool = False,
        samples: float = math.inf,
        is_steep: bool = False,
    ) -> None:
        self._limits = COARSE_STEPS if samples < _LONG_RUN else FINE_STEPS
        self._family, self._baseline, self._is_costly = family, baseline, is_costly
        self._is_steep = is_steep
        self.shape: Shape = baseline.shape
        paths = dict.fromkeys(itertools.chain(*requests.values()))
        self._settings = named = {path: family.settings.named(path) for path in paths}
        self._numbers = family.settings.numbers
        self._pathwise = pathwise_form(family, list(named.values()))
        self._shared: TracedFunction | None = None
        self._weighted: Callable[[Array, Array], Array] | None = None
        self._others: dict[str, Table] = {}
        plans = self._first(
            [named[own[0]] for own in dict.fromkeys(requests.values()) if not own[1:]]
        )
        for own in dict.fromkeys(requests.values()):
            if own[1:]:
                plans[own] = self._second(*map(named.__getitem__, own))
        self.plans = {key: plans[own] for key, own in requests.items()}
        by_ratio = (plan.paths for plan in plans.values() if plan.method == "likelihood_ratio")
        scored = [named[path] for path in dict.fromkeys(itertools.chain(*by_ratio))]
        if scored and (rare := self._ratio.rare_scores(scored)) is not None:
            self._others[_RARE], self._scored = rare, elements_of(scored)

    @functools.cached_property
    def _ratio(self) -> LikelihoodRatio:
        return LikelihoodRatio(self._family, list(self._settings.values()), self._baseline)

    def _is_pathwise(self, setting: Setting) -> bool:
        is_barred = self._is_costly or self._is_steep
        return not is_barred and self._pathwise.is_without(Breaks.JUMPS, setting)

    def _is_weighted(self, setting: Setting) -> bool:
        """The likelihood ratio still differentiates whatever moves while the draw is held."""
        ratio = self._ratio
        return ratio.applies_to(setting) and not (self._is_steep and ratio.value.moves([setting]))

    def _first(self, settings: list[Setting]) -> dict[tuple, PlannedDerivative]:
        pathwise = [each for each in settings if self._is_pathwise(each)]
        rest = [each for each in settings if not self._is_pathwise(each)]
        weighted = [each for each in rest if self._is_weighted(each)]
        plans = {}
        for method, own in (("pathwise", pathwise), ("likelihood_ratio", weighted)):
            for each in own:
                columns = np.searchsorted(elements_of(own), each.which)
                is_smooth = method == "pathwise" and self._pathwise.is_without(_ANY_BREAK, each)
                plans[(each.path,)] = PlannedDerivative(
                    (each.path,), method, method, columns, is_smooth
                )
        self._shared = self._pathwise.table(pathwise) if pathwise else None
        self._weighted = self._ratio.slopes(weighted) if weighted else None
        for each in rest:
            if not self._is_weighted(each):
                plans[(each.path,)] = self._of_values(each)
        return plans

    def _of_values(self, *moving: Setting) -> PlannedDerivative:
        def shifted(numbers: np.ndarray) -> Table:
            function = self._family.pathwise(numbers, moving)
            return lambda point: function(point).reshape(-1, 1)

        try:
            return self._by_differences(shifted, moving, moving)
        except CannotMove as failure:
            setting = next(each for each in moving if failure.args[0] in each.which)
            raise _cannot_move(setting, failure.__cause__) from failure.__cause__

    def _pathwise_slopes(self, setting: Setting) -> Shifted:
        def shifted(numbers: np.ndarray) -> Table:
            table = self._pathwise.table_at(numbers, setting)
            return lambda point: table(point)[:, 1:]

        return shifted

    def _second(self, *pair: Setting) -> PlannedDerivative:
        """A first derivative is differenced along the other setting, over a tiny step if it may."""
        orders = [pair, pair[::-1]]
        for method, (inner, outer) in itertools.product(
            ("pathwise", "mixed", "likelihood_ratio"), orders
        ):
            if (slopes := self._smooth_slopes(method, inner, outer)) is None:
                continue
            self._check_size([outer])
            try:
                parts = [small_difference(self._family, slopes, e) for e in outer.which.flat]
            except (CannotMove, NotSmooth):
                continue
            is_smooth = method == "pathwise" and self._pathwise.is_without(_ANY_BREAK, inner)
            return self._planned(parts, method, pair, inner)._replace(is_smooth=is_smooth)
        for inner, outer in orders:
            if self._is_pathwise(inner):
                try:
                    return self._by_differences(self._pathwise_slopes(inner), pair, [outer], inner)
                except (CannotMove, NotSmooth):
                    continue
        return self._of_values(*pair)

    def _smooth_slopes(self, method: str, inner: Setting, outer: Setting) -> Shifted | None:
        """Return this estimator of the slopes by `inner`, if it is smooth in `outer`."""
        if method == "pathwise":
            applies = self._is_pathwise(inner) and self._pathwise.is_without(_ANY_BREAK, outer)
            return self._pathwise_slopes(inner) if applies else None
        if not (self._is_weighted(outer) and self._ratio.is_smooth_in(outer)):
            return None
        if method == "mixed":
            applies = self._is_pathwise(inner) and self._family.can_match(self._settings.values())
            mixed = functools.partial(self._ratio.mixed_at, pathwise=self._pathwise, setting=inner)
            return mixed if applies else None
        weighted = functools.partial(self._ratio.slopes_at, setting=inner)
        return weighted if self._is_weighted(inner) else None

    def _check_size(self, settings: Sequence[Setting]) -> None:
        if (count := np.prod([each.which.size for each in settings])) > _MOST_DIFFERENCED:
            paths = " and ".join(each.path for each in settings)
            raise ValueError(
                f"derivatives: {paths} would take differences in {count:,} directions, and at most "
                f"{_MOST_DIFFERENCED} can be; name single elements, as in {settings[0].path}.0"
            )

    def _by_differences(
        self,
        shifted: Shifted,
        asked: Sequence[Setting],
        axes: Sequence[Setting],
        inner: Setting | None = None,
    ) -> PlannedDerivative:
        if self._is_costly:
            raise _too_costly(axes[0])
        self._check_size(axes)
        steps = {
            int(element): wide_step(self._family, shifted, int(element), self._limits)
            for element in elements_of(axes)
        }
        parts = [
            extrapolated(self._numbers, shifted, elements, [steps[each] for each in elements])
            for elements in itertools.product(*(each.which.flat for each in axes))
        ]
        return self._planned(parts, "differences", asked, inner)

    def _planned(
        self, parts: list[Table], method: str, asked: Sequence[Setting], inner: Setting | None
    ) -> PlannedDerivative:
        """Each part is for one direction, and has a column for each element of any `inner`."""
        term = f"derivative {len(self._others)}"
        self._others[term] = lambda point: np.concatenate([part(point) for part in parts], axis=-1)
        sizes = [each.which.size for each in asked]
        columns = np.arange(np.prod(sizes))
        if inner is asked[0]:
            columns = columns.reshape(sizes[::-1]).T
        shape = [extent for each in asked for extent in each.which.shape]
        paths = tuple(each.path for each in asked)
        return PlannedDerivative(paths, method, term, columns.reshape(shape))

    @property
    def size(self) -> int:
        """Return how many numbers the derivatives have in all."""
        return math.prod(self.shape) * sum(plan.columns.size for plan in self.plans.values())

    def is_unexplored(self, plan: PlannedDerivative, summary: Summary) -> np.ndarray:
        """Return which of its columns rest on rare draws of which the samples have none."""
        if plan.method != "likelihood_ratio" or _RARE not in summary.moments:
            return np.zeros(plan.columns.shape, bool)
        is_unseen = summary.moments[_RARE].largest[0] == 0
        places = (np.searchsorted(self._scored, self._settings[path].which) for path in plan.paths)
        return functools.reduce(np.logical_or.outer, [is_unseen[each] for each in places])

    def at(self, point: Array, value: Callable[[], Array]) -> tuple[Array, dict[str, Array]]:
        """Return a sample's value and its terms. `value` is called unless the terms give it."""
        terms = {}
        if self._shared is None:
            own = value()
        else:
            table = self._shared(point)
            own, terms["pathwise"] = table[:, 0].reshape(self.shape), table[:, 1:]
        if self._weighted is not None:
            terms["likelihood_ratio"] = self._weighted(point, own.astype(float))
        for name, function in self._others.items():
            if (found := function(point)).ndim == 2:
                terms[name] = found
            else:
                terms[name], terms[f"{name} check"] = found
        return own, terms


def pathwise_form(family: Family, settings: list[Setting]) -> Differentiated:
    """Return the value at fixed random numbers, or refuse a setting that cannot be moved."""
    try:
        form = Differentiated(family.pathwise, family.settings.numbers, settings)
    except REFUSALS:
        check_can_move(family, settings, is_costly=False)
        raise
    form.drop_ill_conditioned(family)
    return form


def check_can_move(family: Family, settings: list[Setting], is_costly: bool) -> None:
    """Raise an error if a setting must stay as it is, or would cost a costly model more calls."""
    for setting in settings:
        if is_costly and (setting.place[0] == "args" or not has_density_ratio(family, setting)):
            raise _too_costly(setting)
        try:
            family.check(family.settings.numbers, setting)
        except REFUSALS as error:
            raise _cannot_move(setting, error) from error


def _too_costly(setting: Setting) -> ValueError:
    return ValueError(
        f"derivatives: {setting.path} would take differences, and so seven times the calls of a "
        "model in plain Python. Only the parameters of inputs that leave their support as it is "
        "come with no further calls."
    )


def _cannot_move(setting: Setting, reason: BaseException | None) -> ValueError:
    why = reason or "the mean has a kink or a jump right at this value, or is not finite near it"
    cure = f"; try one element, as in {setting.path}{'.0' * setting.which.ndim}" * (
        setting.which.size > 1
    )
    return ValueError(
        f"derivatives: {setting.path} cannot be moved a little each way ({why}){cure}"
    )
