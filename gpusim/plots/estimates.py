"""These plots show how an estimate settled, its weights, exceedance curves and sweeps."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..credit import LossDistribution
from ..engine.results.estimate import Estimate, EstimateDetails
from ..estimators.conclusions import FINITE_BELOW
from ..samplers.space import labels_of
from ..tails.quantiles import QuantileEstimate, is_of_shortfall
from ..tails.result import TailEstimate
from .sheet import (
    ALARM,
    GUIDE,
    LINES,
    MAIN,
    NothingToPlot,
    Sheet,
    chosen,
    evenly,
    literal,
    remark,
    require,
    whole_ticks,
)

_USUAL_ROWS = 4
# An axis takes numbers far beyond this power of ten, either way, for zero or infinity.
_FURTHEST_DECADE = 100


def running_estimate(estimate: Estimate, *, select: Any = None, level: float = 0.95) -> Any:
    """Plot the estimate with its band, and its standard error, against the number of samples.

    Jumps in either, or an error that falls more slowly than the guide, are marks of a heavy tail.

    Args:
        estimate: An Estimate from an estimator, finished or not.
        select: See `help(gpusim.plots)`. The components are "value[0]" and so on.
        level: That of the band, which is a normal interval, and of the last bar, which is `ci`.
    """
    require("estimate", estimate, (Estimate,))
    if (history := EstimateDetails.of(estimate).history) is None:
        raise NothingToPlot("this estimate has no history; the estimators keep one as they run")
    ends = np.reshape(estimate.ci(level), (2, -1))
    values, errors = (np.reshape(each, (len(history.n), -1)) for each in history[1:])
    is_known, notes = _known(estimate, values, errors), list[str]()
    labels = labels_of("value", np.shape(history.value)[1:])
    reached = np.flatnonzero(is_known.any(axis=0))
    if select is None:
        places = reached[evenly(len(reached), _USUAL_ROWS)].tolist()
        if len(places) < len(labels):
            notes.append(f"{len(places)} of {len(labels):,} components; select chooses others.")
    else:
        places = chosen(labels, select, notes)
    if not np.isin(places, reached).any():
        raise NothingToPlot("the estimate has no value yet, or none within the range of a float")
    height = 2.6 if len(places) < 3 else 1.8
    sheet = Sheet("Running estimate", 2 * len(places), columns=2, inches=(4.2, height))
    for left, right, place in zip(sheet.panels[::2], sheet.panels[1::2], places, strict=True):
        known = is_known[:, place]
        # Components that take turns do not count each other's samples.
        n = (history.n - np.append(0, history.n)[np.isnan(values[:, place]).argmin()])[known]
        value, error = values[known, place], errors[known, place]
        error = np.where(np.isfinite(error), error, np.nan)
        band = value + np.outer([-1, 1], special.ndtri((1 + level) / 2) * error)
        band = band.clip(0, 1) if isinstance(estimate, TailEstimate) else band
        unit, (value, error, band, bar) = _in_range(value, error, band, ends[:, place])
        left.set(xlabel="samples", ylabel=_name(estimate, labels, place) + unit)
        right.set(xlabel="samples", ylabel="standard error" + unit)
        if n.size:
            _draw_value(left, n, value, band, bar, level)
            _draw_error(right, n, error)
        else:
            remark(left, "not reached, or below the range of a float")
    sheet.legend()
    sheet.notes += notes
    if getattr(estimate, "levels", ()):
        sheet.notes.append("The estimate moves as finer levels join; the band leaves out the bias.")
    return sheet.finished(estimate)


def _known(estimate: Estimate, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """A probability below the range of a float has a history of zeros, which would mislead."""
    is_known = np.isfinite(values)
    if isinstance(estimate, TailEstimate):
        return is_known & ((np.ravel(estimate.value) > 0) | np.isinf(np.ravel(estimate.log_value)))
    if estimate.interrupted:
        return is_known & ((values != 0) | ~(errors < np.finfo(float).tiny))
    return is_known


def _in_range(value: np.ndarray, *others: np.ndarray) -> tuple[str, list[np.ndarray]]:
    size = np.abs(value).max(initial=0)
    if not size or abs(decade := math.floor(math.log10(size))) <= _FURTHEST_DECADE:
        return "", [value, *others]
    # In two steps, since the whole power may not be a float.
    first, second = 10.0 ** (decade // 2), 10.0 ** (decade - decade // 2)
    return f" / 1e{decade}", [each / first / second for each in (value, *others)]


def _name(estimate: Estimate, labels: list[str], place: int) -> str:
    if isinstance(estimate, TailEstimate):
        sign = ">" if estimate.side == "above" else "<"
        return f"P(f {sign} {np.ravel(estimate.thresholds)[place]:.6g})"
    if isinstance(estimate, QuantileEstimate):
        return f"q = {np.ravel(estimate.q)[place]:.12g}"
    return labels[place]


def _draw_value(
    panel: Any, n: np.ndarray, value: np.ndarray, band: np.ndarray, bar: np.ndarray, level: float
) -> None:
    label = f"{100 * level:g}% interval"
    panel.fill_between(n, *band, color=MAIN, alpha=0.2, linewidth=0, label=label)
    if np.isfinite(bar).all():
        panel.vlines(n[-1], *bar, color=MAIN)
    panel.plot(n, value, ".-", color=MAIN, label="estimate")
    panel.axhline(value[-1], color=GUIDE, linestyle=":")
    _log_axis(panel, "x", n)


def _draw_error(panel: Any, n: np.ndarray, error: np.ndarray) -> None:
    _log_axis(panel, "x", n)
    n, error = n[error > 0], error[error > 0]
    if not n.size:
        panel.set_yticks([])
        remark(panel, "zero, or not known", GUIDE)
        return
    guide = error[0] * np.sqrt(n[0] / n)
    panel.plot(n, error, ".-", color=MAIN, label="estimate")
    panel.plot(n, guide, "--", color=GUIDE, label="1 / √samples")
    _log_axis(panel, "y", np.append(error, guide))


def _log_axis(panel: Any, axis: str, values: np.ndarray) -> None:
    """Set an axis of whole decades, which has two ticks or more and needs no minor labels."""
    low, high = np.log10([max(values.min(), 1e-300) / 1.1, values.max() * 1.1])
    panel.set(**{f"{axis}lim": (10 ** np.floor(low), 10 ** np.ceil(high))})
    panel.set(**{f"{axis}scale": "log"})
    panel.tick_params(axis=axis, which="minor", label1On=False)


# Of the ratios to the mean, those below this matter to nothing and would squash the rest.
_LOG_SMALLEST_WEIGHT = -20.0


def weights(estimate: Estimate) -> Any:
    """Plot how fast the largest weighted terms fall off, and how much of the sum they hold.

    Terms that climb to the left more steeply than the dashed line have no finite variance.
    Vehtari, Simpson, Gelman, Yao and Gabry (2024), "Pareto smoothed importance sampling".

    Args:
        estimate: An Estimate that weighted its samples, such as an ImportanceEstimate.
    """
    require("estimate", estimate, (Estimate,))
    largest = EstimateDetails.of(estimate).largest
    logs = np.empty(0) if largest is None else np.sort(largest.log_ratios, axis=None)[::-1]
    logs = logs[(logs > _LOG_SMALLEST_WEIGHT) & (logs < np.inf)]
    if largest is None or not logs.size:
        raise NothingToPlot("this estimate kept no weights; importance sampling does")
    sheet = Sheet("The largest weighted terms", 2, inches=(4.2, 3.2))
    sizes, shares = sheet.panels
    ranks, ratios = np.arange(1, len(logs) + 1), np.exp(logs)
    sizes.loglog(ranks, ratios, ".", color=MAIN, markersize=4, label="terms")
    # The smallest that were kept are thinned, since each lane keeps only its largest.
    anchor = len(logs) // 5
    limit = ratios[anchor] * (ranks[anchor] / ranks) ** FINITE_BELOW
    sizes.plot(ranks, limit, "--", color=ALARM, label=f"Pareto k = {FINITE_BELOW}")
    sizes.set(xlabel="rank, from the largest", ylabel="term / mean term")
    indices = np.ravel(getattr(estimate, "pareto_k", np.nan))
    if isinstance(estimate, TailEstimate) and indices.size > 1:
        indices = indices[np.argsort(estimate.log_value, axis=None)]
        sheet.notes.append("Of the rarest event that was sampled with weights.")
    for k in indices[np.isfinite(indices)][:1]:
        remark(sizes, f"Pareto k = {k:.2f}", ALARM if k > FINITE_BELOW else GUIDE)
    # The mean is that of the whole run, which may have gone on past these samples.
    held = np.cumsum(ratios) / max(largest.count, ratios.sum())
    shares.loglog(ranks, held, color=MAIN, marker="." if len(ranks) == 1 else "")
    shares.plot(ranks, ranks / largest.count, ":", color=GUIDE, label="equal terms")
    shares.set(xlabel="number of the largest", ylabel="their share of the sum")
    remark(shares, f"the largest holds {100 * held[0]:.2g}%", GUIDE)
    sheet.legend()
    note = f"The largest {len(logs):,} that were kept, from the first {largest.count:,} samples."
    sheet.notes.append(note)
    return sheet.finished(estimate)


# A log axis cannot place its ticks below this.
_LOG_SMALLEST = math.log(1e-250)
_MOST_STEPS = 4000


def exceedance(
    result: TailEstimate | QuantileEstimate | LossDistribution,
    *,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Plot the probability of passing each threshold on a log scale, with its intervals.

    For an event that was never seen, a triangle marks the upper bound. Below 1e-250 the axis
    holds the probability's logarithm to base 10.

    Args:
        result: A TailEstimate, a QuantileEstimate or a LossDistribution.
        level: That of the intervals.
        ax: Axes to draw on.
    """
    require("result", result, (TailEstimate, QuantileEstimate, LossDistribution))
    estimate = result.tail if isinstance(result, LossDistribution) else result
    low, high = map(np.ravel, estimate.ci(level))
    if not np.isfinite(estimate.value).any():
        raise NothingToPlot("this run stopped before it had an estimate")
    sheet = Sheet("Exceedance curve", ax=ax)
    (panel,), interval = sheet.panels, f"{100 * level:g}% interval"
    if isinstance(result, TailEstimate):
        _draw_probabilities(panel, result, low, high, level, interval)
    elif isinstance(result, QuantileEstimate):
        _draw_quantiles(panel, result, low, high, interval)
    else:
        sheet.notes += _draw_losses(panel, result, low, high, interval)
    panel.grid(alpha=0.25)
    sheet.legend()
    return sheet.finished(result)


def _draw_probabilities(
    panel: Any, result: Any, low: np.ndarray, high: np.ndarray, level: float, interval: str
) -> None:
    logs, relative = np.ravel(result.log_value), np.ravel(result.log_stderr)
    is_seen = np.isfinite(logs)
    is_tiny = is_seen & (logs < _LOG_SMALLEST)
    reach = special.ndtri((1 + level) / 2) * relative
    with np.errstate(all="ignore"):
        lows = np.where(is_tiny, logs + np.log1p(-np.minimum(reach, 1)), np.log(np.maximum(low, 0)))
        highs = np.where(is_tiny, logs + np.log1p(reach), np.log(high))
    # An interval that reaches zero runs to the foot of the axis.
    shown = np.concatenate([logs, lows, highs])
    floor = shown[np.isfinite(shown)].min(initial=0) - math.log(10)
    figures = np.array([logs, np.maximum(lows, floor), highs])
    heights, lows, highs = figures / math.log(10) if is_tiny.any() else np.exp(figures)
    x = np.ravel(result.thresholds)
    seen = np.array([at for at in np.argsort(x) if is_seen[at]], int)
    if seen.size:
        panel.plot(x[seen], heights[seen], ".-", color=MAIN, linewidth=1, label="estimate")
    # An approximation has no interval.
    if (known := seen[np.isfinite(relative[seen])]).size:
        panel.vlines(x[known], lows[known], highs[known], color=MAIN, label=interval)
    if (unseen := logs == -np.inf).any():
        panel.plot(x[unseen], highs[unseen], "v", color=ALARM, label="never seen: a bound")
    name = f"P(f {'>' if result.side == 'above' else '<'} threshold)"
    if is_tiny.any():
        panel.set_ylabel(f"log₁₀ {name}")
        panel.ticklabel_format(axis="y", useOffset=False)
    else:
        panel.update_datalim([(0, np.nanmax(highs) / 3)], updatex=False)
        panel.autoscale_view()
        panel.set(yscale="log", ylabel=name)
        if (lows[seen] <= math.exp(floor)).any():
            panel.set_ylim(bottom=math.exp(floor))
    panel.set_xlabel("threshold")


def _draw_quantiles(
    panel: Any, result: Any, low: np.ndarray, high: np.ndarray, interval: str
) -> None:
    q, value = np.ravel(result.q), np.ravel(result.value)
    above, below = (q, 1 - q) if result.upper else (1 - q, q)
    is_shortfall = is_of_shortfall(result)
    is_low = not is_shortfall and below.max() <= 0.5
    chances = below if is_low else above
    order = np.argsort(chances)
    chances, value, low, high = (each[order] for each in (chances, value, low, high))
    is_tiny = math.log(chances[0]) < _LOG_SMALLEST
    heights = np.log10(chances) if is_tiny else chances
    if not is_tiny:
        # A log axis cannot find its own limits about one point.
        panel.update_datalim([(0, chances[0] / 3), (0, min(1, chances[-1] * 3))], updatex=False)
    panel.plot(value, heights, ".-", color=MAIN, linewidth=1, label="estimate")
    is_bounded = np.isfinite(low) & np.isfinite(high)
    panel.hlines(heights[is_bounded], low[is_bounded], high[is_bounded], color=MAIN, label=interval)
    if (is_open := ~is_bounded & np.isfinite(value)).any():
        panel.plot(value[is_open], heights[is_open], "x", color=ALARM, label="open interval")
    name = "share of the tail" if is_shortfall else f"P(f {'≤' if is_low else '>'} quantile)"
    xlabel = "expected shortfall" if is_shortfall else "quantile"
    panel.set(
        xlabel=xlabel, ylabel="log₁₀ " * is_tiny + name, yscale="linear" if is_tiny else "log"
    )


def _draw_losses(
    panel: Any, result: LossDistribution, low: np.ndarray, high: np.ndarray, interval: str
) -> list[str]:
    """Past the last loss whose interval is clear of zero, the values are rounding or noise."""
    resolved = int(np.argmin(np.append(low > 0, False)))
    count = min(len(low), resolved + resolved // 8 + 2)
    at = evenly(count, _MOST_STEPS)
    x, value = result.losses[at], np.where(at < resolved, result.tail.value[at], np.nan)
    least = result.tail.value[resolved - 1] if resolved else high[0]
    floor = least / 30
    look = {"color": MAIN, "alpha": 0.2, "linewidth": 0, "label": interval}
    panel.fill_between(x, *np.maximum([low[at], high[at]], floor), step="post", **look)
    # The last value holds up to the next loss.
    value[np.flatnonzero(at >= resolved)[:1]] = least if resolved else np.nan
    panel.step(x, value, where="post", color=MAIN, label="estimate")
    panel.set(yscale="log", ylim=(floor, 1.5), xlabel="loss", ylabel="P(a larger loss)")
    whole_ticks(panel.xaxis)
    notes = [f"Subsampled to {len(at):,} of {count:,} losses."] * (len(at) < count)
    if resolved < len(low) - 1:
        notes.append(
            f"From a loss of {result.losses[resolved]:,} there is only an upper bound; "
            "credit.tail_probability reaches further."
        )
    return notes


_MOST_PANELS = 6
# Positive numbers that span more than this ratio get a logarithmic axis.
_LINEAR_SPAN = 50


class Mark(NamedTuple):
    """This is one estimate of one case, with its 95% interval."""

    quantity: str
    # Each swept value, as a number or as text.
    parameters: Mapping[str, float | str]
    value: float
    low: float
    high: float
    is_unreliable: bool


def sweep(marks: Sequence[Mark], unfinished: int) -> Any:
    """Plot a panel for each quantity, and a line for each setting of the keys off the axis."""
    key = _axis_key(marks)
    quantities = list(dict.fromkeys(mark.quantity for mark in marks))
    lines = list(dict.fromkeys(_line_of(mark, key) for mark in marks))
    sheet = Sheet("The sweep, with 95% intervals", min(len(quantities), _MOST_PANELS))
    places = _places([mark.parameters[key] for mark in marks])
    for panel, quantity in zip(sheet.panels, quantities, strict=False):
        own = [mark for mark in marks if mark.quantity == quantity]
        for colour, line in zip(LINES, lines, strict=False):
            on_line = [mark for mark in own if _line_of(mark, key) == line]
            x = [places.get(mark.parameters[key], mark.parameters[key]) for mark in on_line]
            _draw(panel, x, on_line, colour, line, is_joined=not places)
        if places:
            panel.set_xticks(list(places.values()), [literal(_text(each)) for each in places])
            panel.set_xlim(-0.5, len(places) - 0.5)
        elif _is_wide([mark.parameters[key] for mark in own]):
            panel.set_xscale("log")
        # An event that was never seen has the value 0, and shows as its interval.
        if _is_wide([mark.value or mark.high for mark in own]):
            panel.set_yscale("log")
        panel.set(xlabel=literal(key), ylabel=literal(quantity))
    for count, what in (
        (len(quantities) - _MOST_PANELS, "further quantities"),
        (len(lines) - len(LINES), "further lines"),
        (unfinished, "cases that failed or are unfinished"),
    ):
        sheet.notes += [f"Not shown, {what}: {count:,}."] if count > 0 else []
    sheet.legend()
    return sheet.finished()


def _axis_key(marks: Sequence[Mark]) -> str:
    """Return the last key that varies and holds numbers, since seeds are only repeats."""

    def fitness(key: str) -> tuple[bool, ...]:
        values = {mark.parameters[key] for mark in marks}
        return len(values) > 1, key != "seed", not _places(list(values))

    return max(reversed(list(marks[0].parameters)), key=fitness)


def _places(values: Sequence[float | str]) -> dict[float | str, int]:
    """Return where each value stands on the axis, or nothing if all are numbers."""
    if not any(isinstance(each, str) for each in values):
        return {}
    return {each: place for place, each in enumerate(dict.fromkeys(values))}


def _text(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"


def _line_of(mark: Mark, key: str) -> tuple[str, ...]:
    return tuple(f"{name} = {_text(v)}" for name, v in mark.parameters.items() if name != key)


def _is_wide(values: Sequence[Any]) -> bool:
    finite = [each for each in values if math.isfinite(each)]
    return bool(finite) and 0 < _LINEAR_SPAN * min(finite) < max(finite)


def _draw(
    panel: Any, x: list, marks: list[Mark], colour: str, line: Sequence[str], is_joined: bool
) -> None:
    if not marks:
        return
    rows = [(at, m.value, m.low, m.high, m.is_unreliable) for at, m in zip(x, marks, strict=True)]
    at, value, low, high, warnings = np.array(sorted(rows), float).T
    label = ", ".join(map(literal, line))
    panel.plot(at, value, ".-" if is_joined else ".", color=colour, linewidth=1, label=label)
    panel.vlines(at, low, high, color=colour, linewidth=1)
    # The ends still show where another line's interval lies over this one.
    panel.scatter([*at, *at], [*low, *high], marker="_", color=colour)
    if (is_unreliable := warnings > 0).any():
        ring = {"color": ALARM, "markersize": 10, "fillstyle": "none", "label": "unconverged"}
        panel.plot(at[is_unreliable], np.where(value, value, high)[is_unreliable], "o", **ring)
