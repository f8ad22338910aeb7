"""A checkpoint is resumed only by the call that it belongs to."""

import functools
import logging
import sys
import types
from collections import deque, namedtuple
from dataclasses import dataclass
from importlib.machinery import ModuleSpec

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats as st

import gpusim as gs
from gpusim.engine.phases import only_checking
from gpusim.engine.storage.checkpoint import differences
from gpusim.engine.storage.identity import identity_of

from ...problems.resumable_calls import CASES

pytestmark = pytest.mark.filterwarnings(
    "ignore::gpusim.MonteCarloWarning", "ignore::RuntimeWarning:gpusim.engine.phases"
)


def defined(source, **names):
    scope = {"np": np, "__name__": "model", **names}
    exec(source, scope)
    return scope["f"]


def call(f=np.exp, inputs=None, **options):
    return gs.expectation(f, inputs or st.norm(), **{"n": 20_000, "seed": 1} | options)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"f": np.sin}, "f differs"),
        ({"inputs": st.norm(scale=2)}, r"inputs \(its scale\) was unset and is now 2"),
        ({"inputs": st.laplace()}, "inputs was norm and is now laplace"),
        ({"method": "sobol"}, "method was the default and is now 'sobol'"),
        ({"seed": 2}, "seed was 1 and is now 2"),
        ({"dtype": "float32"}, "dtype was float64 and is now float32"),
        ({"n": 10_000}, "n is now 10,000, and 20,000 have been done"),
    ],
)
def test_a_change_is_refused_by_name_and_harms_nothing(change, named, path):
    call(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(gs.CheckpointError, match=named):
        call(checkpoint=path, **change)
    with pytest.raises(gs.CheckpointError, match=named), only_checking():
        call(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_another_kind_of_call_is_refused(path):
    call(checkpoint=path)
    with pytest.raises(gs.CheckpointError, match="call was expectation and is now mcmc"):
        CASES["mcmc"].call(checkpoint=path)


def test_data_that_is_changed_in_place_is_named(path):
    prices = np.arange(100.0)
    f = defined("def f(x): return x * PRICES.sum()", PRICES=prices)
    call(f, checkpoint=path)
    prices[17] += 1e-9
    with pytest.raises(gs.CheckpointError, match=r"f \(its PRICES\) differs"):
        call(f, checkpoint=path)


def test_a_file_that_the_model_reads_counts_by_its_effect(path, tmp_path):
    file = str(tmp_path / "scale.npy")
    np.save(file, 2e-15)
    call(f := lambda x: x * np.load(file), checkpoint=path)
    np.save(file, 3e-15)
    with pytest.raises(gs.CheckpointError, match="f returns other values"):
        call(f, checkpoint=path)


def test_a_models_own_workspace_is_not_its_data(path):
    calls = []

    def f(x):
        calls.append(1)
        return x

    call(f, checkpoint=path)
    assert call(f, checkpoint=path, n=30_000).n == 30_000


@pytest.mark.parametrize("route", ["traced", "python"])
@pytest.mark.parametrize(
    ("source", "named"),
    [
        ("from held_level import LEVEL\n    return x > LEVEL", "LEVEL"),
        ("return x > float(os.environ['HELD_LEVEL'])", "HELD_LEVEL"),
        ("HELD.setdefault('cached', 1)\n    return x > HELD['level']", "HELD.level"),
    ],
)
def test_a_level_that_no_typical_point_passes(source, named, route, path, monkeypatch):
    monkeypatch.setenv("GPUSIM_ROUTE", route)

    def with_level(level):
        monkeypatch.setitem(sys.modules, "held_level", held := module(LEVEL=level))
        held.__spec__ = ModuleSpec("held_level", None)
        monkeypatch.setenv("HELD_LEVEL", str(level))
        return defined(f"import os\ndef f(x):\n    {source}", HELD={"level": level})

    for _ in range(2):
        call(with_level(3), checkpoint=path)
    with pytest.raises(gs.CheckpointError, match=named):
        call(with_level(3.5), checkpoint=path, n=30_000)


def test_the_graph_shows_a_change_that_neither_digests_nor_typical_points_do(path, tmp_path):
    file = tmp_path / "level.txt"
    file.write_text("3")
    call(f := lambda x: x > float(file.read_text()), checkpoint=path)
    file.write_text("3.5")
    with pytest.raises(gs.CheckpointError, match="f computes something else"):
        call(f, checkpoint=path, n=30_000)


def test_a_memo_may_be_warm_or_cold_and_a_counter_may_be_rare(path, monkeypatch):
    monkeypatch.setenv("GPUSIM_ROUTE", "python")
    source = "def f(x):\n  RARE[0] += x > 3\n  return MEMO.setdefault(x > 0, float(x > 0))"
    call(warm := defined(source, MEMO={True: 1.0, False: 0.0}, RARE=[0]), checkpoint=path)
    assert call(warm, checkpoint=path, n=25_000).n == 25_000
    assert call(defined(source, MEMO={}, RARE=[0]), checkpoint=path, n=30_000).n == 30_000


def test_text_that_a_model_captures_is_not_stored(path):
    call(defined("def f(x): return x * len(KEYS)", KEYS={"user": "a secret"}), checkpoint=path)
    assert b"a secret" not in path.read_bytes()


def test_a_budget_below_the_default_that_was_spent(path):
    call(n=None, checkpoint=path)
    with pytest.raises(gs.CheckpointError, match="n is now 20,000, and 1,000,000 have been done"):
        call(checkpoint=path)


@pytest.mark.parametrize("is_late", [False, True])
@pytest.mark.parametrize("held", [{frozenset(): 2}, deque(), namedtuple("Pair", "a b")(1, 2)])
def test_tuning_that_no_checkpoint_can_hold(held, is_late, path):
    class Own(gs.samplers.RandomWalk):
        def start(self, setup):
            return super().start(setup) | ({} if is_late else {"_held": held})

        def adapt(self, tuning, round):
            return tuning | {"_held": held}

    options = {"chains": 4, "warmup": 5, "draws": 4, "method": Own(), "checkpoint": path}
    with pytest.raises(gs.CheckpointError if is_late else TypeError, match="_held is a") as raised:
        gs.mcmc(lambda x: -x * x, 0.0, **options)
    assert not is_late or raised.value.result.draws.shape == (4, 4)


def test_a_model_that_failed_may_be_mended(path):
    with pytest.raises(ValueError, match="Dropping such draws"):
        call(lambda x: np.sqrt(x + 3), checkpoint=path)
    assert call(lambda x: np.sqrt(abs(x + 3)), checkpoint=path).n == 20_000


def test_checking_alone_writes_nothing_and_does_no_work(path, meter):
    for name, case in CASES.items():
        with only_checking():
            case.call(checkpoint=path.parent / "results" / name)
    assert (list(path.parent.iterdir()), meter.work) == ([], 0)


@pytest.mark.parametrize(
    ("too_large", "limit"),
    [
        (lambda inputs: gs.tail_probability(np.sum, inputs(10_001), above=1), "10,000 for a"),
        (lambda inputs: gs.quantile(np.sum, inputs(10_001), 0.9999), "10,000 for a search"),
        (lambda inputs: gs.integrate(np.sum, [(0, 1)] * 10_001), "10,000; use expectation"),
        (lambda inputs: gs.mcmc(np.sum, np.zeros(2**20 + 1), chains=1), "1,048,576"),
        (lambda inputs: gs.parallel_tempering(np.sum, inputs(2**20 + 1)), "1,048,576"),
        (lambda inputs: gs.expectation(np.sum, inputs(2**24 + 1)), "16,777,216"),
    ],
)
def test_too_many_dimensions_are_refused_before_any_work(too_large, limit):
    with pytest.raises(ValueError, match=f"dimensions, and the limit is {limit}"):
        too_large(lambda size: gs.dist.Normal(np.zeros(size)))


@dataclass
class Scaled:
    scale: float

    def __call__(self, x):
        return self.scale * x


def closing_over(level):
    return lambda x: x > level


def module(**held):
    found = types.ModuleType("constants")
    vars(found).update(held)
    return found


def with_module(value):
    return defined("def f(x): return x > constants.LEVEL", constants=module(LEVEL=value))


def changed_portfolio(value):
    portfolio = gs.credit.Portfolio.gaussian_copula(np.ones(20), 0.1, 0.3)
    portfolio.exposures[3] = value
    return portfolio


STOCK = gs.processes.GBM(1, 0, 1)
# Each makes a value from a number that only a far tail, or a deep part, would show.
MAKERS = {
    "constant": lambda v: defined(f"def f(x): return x > {v}"),
    "operator": lambda v: defined(f"def f(x): return x {'>' if v == 6 else '>='} 6"),
    "global": lambda v: defined("def f(x): return x > LEVEL", LEVEL=v),
    "helper": lambda v: defined(f"def g(x): return x > {v}\ndef f(x): return g(x)"),
    "nested": lambda v: defined("def f(x): return [y > LEVEL for y in x]", LEVEL=v),
    "default": lambda v: defined(f"def f(x, level={v}): return x > level"),
    "recursive": lambda v: defined(f"def f(x, k=1): return f(x, 0) if k else x > {v}"),
    "class": lambda v: defined(f"class C:\n def m(self, x): return x > {v}\nf = C().m"),
    "decorated": lambda v: defined(
        f"import functools\ndef g(x): return x\n@functools.wraps(g)\ndef f(x): return g(x) > {v}"
    ),
    "module": with_module,
    "package": lambda v: defined("def f(x): return x > a.b.LEVEL", a=module(b=module(LEVEL=v))),
    "module passed on": lambda v: defined(
        "def g(x, m): return x > m.LEVEL\ndef f(x): return g(x, held)", held=module(LEVEL=v)
    ),
    "class decorator": lambda v: defined(
        "import functools\nclass D:\n def __init__(self, g, level):\n"
        "  functools.update_wrapper(self, g)\n  self.level = level\n"
        f"f = D(abs, {v})"
    ),
    "added attribute": lambda v: types.SimpleNamespace(a=1, **({"level": 1} if v == 7 else {})),
    "constructor": lambda v: defined(
        f"class C:\n def __init__(self): self.level = {v}\ndef f(x): return x > C().level"
    ),
    "bound builtin": lambda v: {"level": v}.get,
    "frompyfunc": lambda v: np.frompyfunc(closing_over(v), 1, 1),
    "alias": lambda v: [d := st.norm(0, 1), d, d if v == 6 else st.norm(5, 1)],
    "own alias": lambda v: [d := gs.dist.Normal(0, 2), d if v == 6 else gs.dist.Normal(0, 3)],
    "closure": closing_over,
    "partial": lambda v: functools.partial(np.greater, v),
    "object": Scaled,
    "gradient": lambda v: gs.with_gradient(np.sum, closing_over(v)),
    "dict": lambda v: {"a": [1, {"b": v}]},
    "array": lambda v: np.append(np.zeros(10**4), v),
    "text array": lambda v: np.array(["a", str(v)]),
    "masked": lambda v: np.ma.masked_equal([6, 7], v),
    "table": lambda v: pd.DataFrame({"name": ["a", "b"], "y": [1, v]}),
    "sparse": lambda v: scipy.sparse.eye_array(20) * v,
    "scipy": lambda v: [st.norm(), st.t(v)],
    "scipy, many": lambda v: st.multivariate_normal(np.zeros(2), v * np.eye(2)),
    "histogram": lambda v: st.rv_histogram(([1, v], [0, 1, 2]))(),
    "distribution": lambda v: gs.dist.Mixture([gs.dist.Normal(), gs.dist.Gamma(v)], [0.5, 0.5]),
    "barrier": lambda v: STOCK.with_crossing(above=v),
    "monitor": lambda v: STOCK.with_maximum() if v == 6 else STOCK.with_minimum(),
    "equation": lambda v: gs.processes.SDE(lambda x, t: v, lambda x, t: 1, 0).at([1]),
    "kernel": lambda v: gs.samplers.RandomWalk(moves=v).on("a"),
    "technique": lambda v: gs.methods.Sobol(scramblings=2**v),
    "portfolio": changed_portfolio,
}


@pytest.mark.parametrize("kind", MAKERS)
def test_equal_things_are_alike_and_a_small_change_shows(kind):
    first, again, other = (identity_of({"f": MAKERS[kind](v)}) for v in (6, 6, 7))
    assert differences(first, again) == {}
    assert differences(first, other)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (10**6, 1e6),
        ([st.norm(0, 2)] * 3, [st.norm(0, 2) for _ in range(3)]),
        (closing_over({"a": 1, "b": 2}), closing_over({"b": 2, "a": 1})),
        (closing_over(logging.getLogger("one")), closing_over(logging.getLogger("another"))),
        ([1, 2.5], np.array([1, 2.5])),
        (list(range(20)), np.arange(20.0)),
        (gs.dist.Normal(0, 2), gs.dist.Normal(scale=2)),
        (
            defined("def f(x):\n    y = x + 1\n    return y"),
            defined("\n\ndef f(z):\n    'New words.'\n    total = z + 1  # Why.\n    return total"),
        ),
    ],
)
def test_other_ways_to_write_the_same_thing(one, other):
    assert differences(identity_of({"f": one}), identity_of({"f": other})) == {}


@pytest.mark.parametrize("kind", ["scipy", "scipy, many", "histogram", "distribution", "equation"])
def test_using_an_input_does_not_change_it(kind, path):
    inputs = MAKERS[kind](6)
    call(np.sum, inputs, checkpoint=path)
    for each in (inputs, MAKERS[kind](6)):
        assert call(np.sum, each, checkpoint=path).n == 20_000
