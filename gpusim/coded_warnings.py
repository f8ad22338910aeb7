"""Every warning has a stable code, so that no program needs to match its wording."""

import sys
import warnings
from typing import Literal, Self

# docs/warnings.md explains each. A code is never removed, and never changes its meaning.
WarningCode = Literal[
    "approximation",
    "autocorrelation_too_long",
    "beyond_float_range",
    "bias_not_shrinking",
    "biased_bootstrap",
    "cache_not_writable",
    "checkpoint_not_saved",
    "collapsed_component",
    "compiled_by_numba",
    "degenerate_bootstrap",
    "differs_from_exact",
    "disconnected_models",
    "divergences",
    "dominated_variance",
    "drift",
    "eigenvalue_incomplete",
    "event_not_seen",
    "few_draws",
    "few_evidence_draws",
    "few_replicates",
    "few_resamples",
    "few_round_trips",
    "few_rows",
    "few_tail_samples",
    "few_visits",
    "frozen_spins",
    "gpu_unusable",
    "gradient_of_jump",
    "heavy_tails",
    "ill_conditioned",
    "impossible_event",
    "interrupted",
    "interval_too_short",
    "invalid_jump",
    "invalid_proposal",
    "invalid_values",
    "jackknife_not_finite",
    "jumps_not_inverse",
    "low_acceptance",
    "low_ess",
    "low_swap_rate",
    "mass_at_bound",
    "may_diverge",
    "metastable_states",
    "missed_peak",
    "missed_support",
    "no_gradient",
    "no_search",
    "no_splitting",
    "no_standard_errors",
    "no_uphill_move",
    "no_variation",
    "not_converged",
    "not_finite_far_out",
    "on_another_backend",
    "one_model_left",
    "one_phase",
    "optimum_reached_once",
    "period_exceeded",
    "plain_python",
    "poor_proposal",
    "poor_score",
    "read_log_value",
    "reducible_chain",
    "remembered_start",
    "rhat",
    "rival_optimum",
    "rough_design_point",
    "rounding",
    "search_cut_short",
    "short_proposal",
    "slow_doubles",
    "splitting_misses_region",
    "steps_too_long",
    "stranded_chains",
    "stuck_chains",
    "surrogate_in_doubt",
    "target_not_met",
    "threshold_tie",
    "time_step_bias",
    "tolerance_not_met",
    "trials_cut_short",
    "underflow",
    "uninformative_bound",
    "unresolved_spread",
    "unresolved_tail",
    "weak_component",
    "wrong_conditional",
    "wrong_control_mean",
    "unfinished",
    "unknown",
]


class CodedWarning(str):
    """This is the text of a warning, as a result's `warnings` holds it.

    Attributes:
        code: The kind of warning. Unlike the text, it stays the same in later releases.
    """

    code: WarningCode

    def __new__(cls, code: WarningCode, text: str) -> Self:
        warning = super().__new__(cls, text)
        warning.code = code
        return warning

    def __reduce__(self) -> tuple:
        return CodedWarning, (self.code, str(self))


def reworded(warning: CodedWarning, text: str) -> CodedWarning:
    """Return a warning with the same code and this text."""
    return CodedWarning(warning.code, text)


def with_subject(warning: CodedWarning, subject: str) -> CodedWarning:
    """Return the warning with its subject in the place that `{}` holds for it."""
    return reworded(warning, warning.format(subject))


class MonteCarloWarning(UserWarning):
    """A result may not be what it seems. The same text is in the result's `warnings`.

    Attributes:
        code: The kind of warning, which stays the same in later releases.
    """

    code: WarningCode = "unknown"


def warn(message: CodedWarning) -> None:
    """Raise a `MonteCarloWarning` that points at the user's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] == "gpusim":
        level, frame = level + 1, frame.f_back
    warnings.warn(_with_code(MonteCarloWarning, message), stacklevel=level)


def warn_about_system(message: CodedWarning, category: type[Warning]) -> None:
    """Raise a warning about the machine, such as a full disk, which no result depends on."""
    warnings.warn(_with_code(category, message), stacklevel=2)


def _with_code(category: type[Warning], message: CodedWarning) -> Warning:
    warning = category(str(message))
    vars(warning)["code"] = message.code
    return warning
