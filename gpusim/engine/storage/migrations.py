"""Migrations bring what an earlier release stored up to the present format.

They work on decoded values, and use only stored names, so no change to a class can break them.
"""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ...coded_warnings import CodedWarning, WarningCode
from .codec import Typed

# Format 1 stored a warning as bare text. The first of these patterns that matches gives its code.
_CODES_OF_FORMAT_1: dict[WarningCode, str] = {
    "plain_python": "far slower than a kernel",
    "interrupted": "^interrupted",
    "unfinished": "^this run has not finished",
    "read_log_value": "^the probability is below the range",
    "beyond_float_range": "is beyond the range of float64",
    "invalid_values": "was NaN or|expect was not finite| is (NaN|infinite) on ",
    "stranded_chains": "are stranded far from the rest",
    "few_draws": "^convergence cannot be checked",
    "stuck_chains": "^no chain moved in",
    "unresolved_spread": "cannot resolve the spread",
    "drift": "still drifting|had not settled",
    "remembered_start": "had not forgotten",
    "rhat": "have not mixed",
    "low_ess": "effective draws of|weights are so uneven|proposals count as only",
    "heavy_tails": "one chain holds much|variance looks infinite",
    "mass_at_bound": "has mass nearer to a bound|draws lie too near",
    "target_not_met": "^the target of",
    "tolerance_not_met": "^the tolerance|beyond its share of the tolerance",
    "divergences": "trajectories diverged",
    "invalid_proposal": "or a conditional gave NaN",
    "short_proposal": "steps are far too short",
    "autocorrelation_too_long": "too short for its autocorrelation",
    "unresolved_tail": "turns to noise in a tail|an input is not resolved",
    "rounding": "rounding or overflow|rounding in float|too small beside its value",
    "event_not_seen": "^the event never happened|^no value above",
    "no_variation": "gave the same value|hardly varied|cancelled exactly|never varied at",
    "dominated_variance": "decide the variance",
    "missed_peak": "^f has a peak near",
    "not_finite_far_out": "^f is not finite as far out",
    "may_diverge": "^the integral may diverge",
    "wrong_control_mean": "own average of controls",
    "wrong_conditional": "^the averages of f and of conditional",
    "missed_support": "misses part of the target's support|past the ends of the reference",
    "frozen_spins": "all but frozen",
    "one_phase": "seldom or never turned over",
    "metastable_states": "states that trap a lattice",
    "low_swap_rate": "never offered a swap|of swaps between",
    "few_round_trips": "never reached the lowest beta|had not travelled to the prior",
    "few_evidence_draws": "^the evidence rests on too few",
    "time_step_bias": "^the time-step bias|takes approximate steps",
    "bias_not_shrinking": "^halving the steps",
    "steps_too_long": "^even halved",
    "poor_proposal": "^no proposal was found",
    "threshold_tie": "^a common value is so near",
    "no_splitting": "^splitting cannot reach",
    "impossible_event": "^no value can be above",
    "no_search": "^plain draws were used",
    "splitting_misses_region": "^splitting seems to miss",
    "few_tail_samples": "lie beyond the quantile",
    "few_replicates": "replicates of splitting",
    "no_uphill_move": "^no move ever led uphill",
    "optimum_reached_once": "^only one (start|replica) reached",
    "jackknife_not_finite": "with some row left out",
    "few_resamples": "^too few resamples",
    "interval_too_short": "use method='expanded'|replicates lie unevenly",
    "few_rows": "^a sample has only|^the variance of the statistic rests",
    "degenerate_bootstrap": "^the bootstrap distribution is",
    "biased_bootstrap": "so it is badly biased",
    "period_exceeded": "than the generator has states",
    "reducible_chain": "^the chain is reducible",
    "ill_conditioned": "digits: the relative error",
    "trials_cut_short": "had not ended after max_steps",
    "differs_from_exact": "where the exact equations give",
    "not_converged": "^the best start was still|^EM stopped",
    "collapsed_component": "a component collapsed",
    "no_standard_errors": "no standard error",
    "weak_component": "chance cluster|hardly fix the weight",
    "rival_optimum": "^another optimum",
    "few_visits": "had only [0-9]+ visits",
    "disconnected_models": "show only where the chains were put",
    "jumps_not_inverse": "^forward and backward are not",
    "invalid_jump": "^a map, its Jacobian",
    "one_model_left": "by when all had left",
    "low_acceptance": "^with a bound of",
}

# Format 1 stored a named tuple in a state as a bare dict, which its keys tell apart.
_TYPES_BY_KEYS = {
    "rounded surplus": "sum",
    "shift first second": "shifted_sums",
    "top multiple": "log_sum",
    "number position": "error_record",
    "exponent largest mean squares": "moments",
    "count invalid_index moments": "summary",
    "lanes samples log2_sizes": "top_samples",
    "position log_density gradient extra": "point",
    "position terms heading": "ladder",
    "base level": "terms",
    "sweeps counts": "sweep_counts",
    "places counts offers": "exchange_state",
}

# A pickle holds Python's names, and these attributes of results have been renamed.
_PICKLED_ATTRIBUTES = {
    "_verdict": "_convergence",
    "_segments": "_batches",
    "_shares": "_probabilities",
}


def migrated(part: str, decoded: Any, version: int) -> Any:
    """Return a checkpoint's "result" or "state", as the present format has it."""
    if version == 1:
        return _result_from_1(decoded) if part == "result" else _state_from_1(decoded)
    # Format 3 only adds fields that have defaults.
    return decoded


def migrated_pickle(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a pickled result, as this release has them."""
    renamed = {_PICKLED_ATTRIBUTES.get(name, name): value for name, value in attributes.items()}
    if "models" in renamed and "_entries" not in renamed:
        # Reversible jump held its draws only by model, and not in the order that they were stored.
        renamed |= {"_entries": np.empty((renamed["models"].shape[1], 0, 0)), "_spaces": ()}
    return renamed | {"warnings": tuple(map(with_code, attributes["warnings"]))}


def with_code(text: str) -> CodedWarning:
    """Return a stored warning with its code, which format 1 did not keep."""
    if isinstance(text, CodedWarning):
        return text
    codes = (code for code, pattern in _CODES_OF_FORMAT_1.items() if re.search(pattern, text))
    return CodedWarning(next(codes, "unknown"), text)


def _result_from_1(result: Any) -> Any:
    if not isinstance(result, Typed):
        return result
    fields = {name: _result_from_1(value) for name, value in result.fields.items()}
    for name in fields.keys() & {"warnings", "doubts"}:
        fields[name] = type(fields[name])(map(with_code, fields[name]))
    return Typed(result.name, fields)


def _state_from_1(state: dict[str, Any]) -> dict[str, Any]:
    phases = {}
    for key, phase in state["stages"].items():
        # A key holds a list in JSON that ends with the label and a seed, and then a number.
        label = json.loads(key.rpartition(" ")[0])[0][-2]
        migrate = _PHASES_OF_FORMAT_1[label if isinstance(label, str) else label[0]]
        new_key = key.replace('"ladders"', '"chains"')
        phases[new_key] = phase | {"state": migrate(_with_types(phase["state"]))}
    return state | {"stages": phases}


def _typed(name: str, /, **fields: Any) -> Typed:
    return Typed(name, fields)


def _with_types(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_with_types, value))
    if not isinstance(value, dict):
        return value
    # A kernel's tuning is its author's, and may have any keys.
    parts = {k: v if k in ("tuning", "tunings") else _with_types(v) for k, v in value.items()}
    if "possible" in parts and "round_trips" in parts:
        return Typed("ladder_counters", parts | {"local": _accumulators(parts["local"])})
    name = _TYPES_BY_KEYS.get(" ".join(parts))
    return parts if name is None else Typed(name, parts)


def _accumulators(statistics: dict[str, Any]) -> dict[str, Typed]:
    """Wrap the counts and last values, which format 1 stored as bare arrays."""

    def wrapped(name: str, value: Any) -> Typed:
        if isinstance(value, Typed):
            return value
        if name.endswith("_at_end"):
            return _typed("last_value", value=value)
        return _typed("sum", rounded=value, surplus=None)

    return {name: wrapped(name, value) for name, value in statistics.items()}


def _average(old: dict[str, Any]) -> Typed:
    tree = Typed("block_tree", old["tree"])
    return _typed("average_state", next_check=old["check"], tree=tree, top_samples=old["peaks"])


def _quantile(old: dict[str, Any]) -> Typed:
    return _typed("quantile_state", window=Typed("window", old["window"]), history=old["history"])


def _batches(rows: Iterable[tuple]) -> Typed | None:
    """Join batches, each of which is its length, its means and its squares."""
    columns = [np.array(column) for column in zip(*rows, strict=True)]
    if not columns:
        return None
    return _typed("segments", lengths=columns[0], means=columns[1], squares=columns[2])


def _smoothness(old: dict[str, Any] | None) -> Typed | None:
    if old is None:
        return None
    kept = {name: old[name] for name in ("due", "last", "moves")}
    return _typed("smoothness", **kept, boundary_hits=old["walls"])


def _mcmc(old: dict[str, Any]) -> Typed:
    lanes, warmup = old["stepper"]["lanes"], old["warming"]
    walker = lanes["walker"]
    position = walker["unusable_position"]
    invalid = _typed("error_record", number=walker["unusable"], position=position)
    counters = _typed("mcmc_counters", statistics=_accumulators(walker["tally"]), invalid=invalid)
    program = _typed(
        "mcmc_state",
        tuning=old["tuning"],
        recently_accepted=warmup["recently_accepted"],
        smoothness=_smoothness(old["review"]),
        fallback_from=warmup["began"],
        restarted=old["restarted"],
        invalid_position=old["unusable_position"],
    )
    return _typed(
        "chain_state",
        lanes=_typed("lane_state", chain=walker["point"], counters=counters, moments=lanes["sums"]),
        program=program,
        counts=Counter(old["counts"] | {"host_evaluations": old["other_evaluations"]}),
        taken=old["stepper"]["taken"],
        warmup_steps=warmup["steps"],
        is_warm=old["records"] is not None,
        steps=old["steps"],
        batches=old["segments"],
        finished=_batches(old["finished"]),
        planned=old["unfinished"],
        draws=old["records"],
    )


def _tempering(old: dict[str, Any]) -> Typed:
    ladders = old["ladders"]
    lanes, parts = ladders["stepper"]["lanes"], ladders["parts"]

    def moments(blocks: list[dict[str, Any]]) -> Typed | None:
        return _batches((each["draws"], each["means"], each["squares"]) for each in blocks)

    settling = None
    if old["settling"] is not None:
        blocks, share = old["settling"]
        counts = blocks[0]["stretch"] if blocks else None
        settling = _typed("settling", not_at_prior=share, counts=counts, moments=moments(blocks))
    program = _typed(
        "tempering_state",
        betas=ladders["betas"],
        tunings=ladders["tunings"],
        growth_due=old["grow_at"],
        smoothness=_smoothness(old["review"]),
        fallback_from=old["began"],
        settling=settling,
        is_drifting=old["is_drifting"],
        batches=[each["stretch"] for each in parts],
        not_at_prior=[(0, ladders["stale_share"])] if old["is_over"] else [],
        invalid_values=ladders["failure"],
    )
    return _typed(
        "chain_state",
        lanes=_typed(
            "lane_state", chain=lanes["replicas"], counters=lanes["counts"], moments=lanes["sums"]
        ),
        program=program,
        counts=Counter(ladders["totals"]),
        taken=ladders["stepper"]["taken"],
        warmup_steps=old["sweeps"],
        is_warm=old["is_over"],
        steps=sum(each["stretch"].fields["sweeps"] for each in parts),
        finished=moments(parts),
        planned=ladders["unfinished"],
        draws=ladders["records"],
    )


def _ising(old: dict[str, Any]) -> Typed:
    running = old["tally"]["state"]
    sums = Typed("lattice_sums", _accumulators(running["sums"]))
    measured = old["tally"] | {"state": Typed("lattice_running_sums", running | {"sums": sums})}
    kept = old["lattices"] | {name: old[name] for name in ("series", "histogram")}
    sums_so_far = Typed("lattice_measurements", measured)
    return _typed("ising_state", **kept, measured=sums_so_far, warmup_sweeps=old["warmed"])


_PHASES_OF_FORMAT_1: dict[str, Callable[[dict[str, Any]], Typed]] = {
    "mean": _average,
    "splitting": lambda old: Typed("splitting_state", old),
    "ranking": _quantile,
    "chains": _mcmc,
    "ladders": _tempering,
    "lattices": _ising,
}
