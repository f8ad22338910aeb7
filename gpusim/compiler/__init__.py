"""The compiler turns NumPy code into a graph, and a graph into one lane's loops. It is private.

It knows nothing of Monte Carlo. Methods import only the names that are listed here, and see traced
arrays and functions, but never a graph's nodes. Only the engine and the back ends look inside.
"""

from .autodiff import differentiate, differentiate_beside, variable
from .continuity import Breaks, may_jump_in, nan_where
from .frontend.capture import STRATEGIES, call_site, captured, in_formula
from .frontend.control_flow import (
    counted_loop,
    is_reached_here,
    masked_loop,
    open_loop,
    open_trips,
    over_all_paths,
    stacking_loop,
)
from .frontend.effects import Effects
from .frontend.external import (
    External,
    call_on_rows,
    note_calls,
    tallying_calls,
    why_tracing_failed,
)
from .frontend.failures import fail_where, ignoring_failures
from .frontend.function import TracedFunction, scan
from .frontend.inspection import is_installed
from .frontend.namespace import adapt
from .frontend.python_numbers import as_python
from .frontend.stand_ins import adapts
from .frontend.tracer import (
    Array,
    Flag,
    Number,
    as_tracer,
    holds_tracer,
    literal,
    quotient,
    supported_dtype,
    traced_as,
)
from .frontend.watched_integers import watched
from .ir import routine
from .ir.graph import (
    BOOL,
    FLOAT32,
    FLOAT64,
    INT32,
    INT64,
    UINT32,
    UNROLLED,
    LoopRecord,
    Shape,
    TooMuchWork,
    TraceError,
)
from .ir.routine import argument, arguments, parameter
from .ir.tree import Tree, choose, leaves, map_leaves

# Importing these fills the tracer's tables of NumPy functions.
from .library import (
    assembly,
    bessel,
    binning,
    calculus,
    complex_arrays,
    complex_linalg,
    conveniences,
    counting,
    distances,
    einsum,
    factorials,
    fourier,
    interpolate,
    products,
    python_complex,
    python_math,
    python_sorting,
    reductions,
    selection_reductions,
    shaping,
    solvers,
    sorting,
    where_option,
)
from .library.composite_arrays import CompositeArray
from .library.incomplete import chance_of_odds, log_beta_tail, log_gamma_tail, log_student_cdf
from .library.indexing import gather, rows_at, take_rows
from .library.lazy_vectors import LazyVector
from .library.linalg import LARGEST_MATRIX, solve_lower
from .library.saddle_point import Chance, log_binomial, log_poisson
from .library.selections import Selection, map_elements
from .library.solvers.agreement import watching_ode_solvers
from .library.special import (
    LOG_ROOT_TWO_PI,
    log1p_minus_x,
    log_complement,
    logsumexp,
    stirling_remainder,
    times_log,
)
from .library.transforms import expm1_over, log1p_over
from .library.ufuncs import fma, primitive, without_gradient
from .loop_flattening import best_round, with_refilled_lanes
from .margins import branches_of_maximum
from .perturbation import ConstantSlopes, Linearization, NotSmooth
from .queries import (
    apply_to_rows,
    constant_parts,
    is_slow_to_compile,
    is_slow_to_interpret,
    may_be_capped,
    may_jump,
    rests_on_nan,
    watching_constants,
)
from .running_maxima import running_score
from .syntax.merging import one_of
