"""A user's code that changes between runs, or that does not do what it seems to."""

import concurrent.futures
import contextlib
import random
import sys
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bayesrel_jax as br
from bayesrel_jax.study.execution import staleness
from bayesrel_jax.study.execution.job import Job
from bayesrel_jax.study.storage.fingerprint import digest

# Each gives `f`, and holds one 7 that decides what `f` returns.
SOURCES = [
    "import argparse; args = argparse.Namespace(k=7); f = lambda: args.k",
    "import own; own.inner.k = 7; f = lambda: own.inner.k",
    "import own; own.k = 7; f = lambda module=own: module.k",
    "import own; own.k = 7; f = lambda: getattr(own, 'k')",
    "import own; own.k = 7\ndef f():\n from own import k\n return k",
    "def f(): return f.k\nf.k = 7",
    "class A:\n def __init__(self): self.k = 7\nf = lambda: A().k",
    "class A:\n def __getitem__(self, i): return 7\nf = lambda: A()[0]",
    "import functools\nclass A:\n k = functools.cached_property(lambda _: 7)\nf = lambda: A().k",
    "import dataclasses\n@dataclasses.dataclass\nclass A: pass\na = A(); a.k = 7; f = lambda: a.k",
    "from scipy import stats; d = stats.norm(7); f = lambda: d.mean()",
    "import fractions; k = fractions.Fraction(7); f = lambda: k",
    "import collections; k = collections.deque([7]); f = lambda: k[0]",
    "import operator; pick = operator.itemgetter(7); f = lambda: pick(range(9))",
    "get = {0: 7}.get; f = lambda: get(0)",
]


@pytest.fixture
def own(monkeypatch):
    """A module of the user's, with another inside it."""
    module = types.ModuleType("own")
    module.inner = types.ModuleType("own.inner")
    monkeypatch.setitem(sys.modules, "own", module)
    return module


@pytest.fixture
def host():
    """A jitted function of the host program's, which must outlast the test without a new trace."""
    traces = []

    @jax.jit
    def function(x):
        traces.append(None)
        return x + 1

    function(1.0)
    yield
    assert function(1.0) == 2 and len(traces) == 1


@pytest.mark.parametrize("source", SOURCES)
def test_a_digest_sees_a_number_however_the_code_comes_by_it(own, source):
    def digest_of(source):
        scope = {"__name__": "own"}
        exec(source, scope)
        return digest(scope["f"])

    assert digest_of(source) == digest_of(source) != digest_of(source.replace("7", "8"))


def normal(key, truth):
    return truth["mu"] + jax.random.normal(key)


def study_of(estimator=abs, design=normal, **options):
    return br.Study({"mu": 1.0}, design, "mu", {"e": estimator}, **options)


def mean_of(study, **options):
    return br.run(study, 5, **options)["e", "mu"].mean


def test_changed_helpers_are_traced_again_even_in_a_new_study(host):
    factor = 1.0
    helper = jax.jit(lambda x: factor * x)

    def step(x, _):
        return factor * x, None

    def mean():
        return mean_of(study_of(lambda x: jax.lax.scan(step, helper(x), length=1)[0]))

    before = mean()
    for factor in (2.0, 3.0, 3.0):
        assert mean() == pytest.approx(factor**2 * before)


def test_a_scope_that_jax_ignores_is_found_out():
    assert not staleness._separates_traces(contextlib.nullcontext)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_numpy_array_is_read_as_it_is_now_in_each_precision(host, wrap):
    offsets = np.array([1e9 + 30, -1e9])
    study = study_of(design=wrap(lambda key, truth: jnp.sum(offsets) + truth["mu"]))
    found = [mean_of(study, dtype=dtype) for dtype in ("float32", "float64", "float32")]
    assert found == [1, 31, 1]
    offsets[:] = 2
    assert mean_of(study, dtype="float32") == 5


def test_a_study_leaves_the_host_no_rounded_copy_of_an_array():
    offsets = np.array([1e9 + 30, -1e9])
    mean_of(study_of(design=lambda key, truth: jnp.sum(offsets) + truth["mu"]), dtype="float32")
    assert jax.jit(lambda: jnp.sum(offsets))() == 30


def test_a_rounded_copy_that_the_host_will_not_let_go_is_reported(monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # other tests keep their traces
    monkeypatch.setattr(staleness, "forget_programs", lambda: None)
    offsets = np.array([1e9 + 30, -1e9])
    with jax.enable_x64(False):
        held = jax.make_jaxpr(lambda: offsets)()
    with pytest.warns(RuntimeWarning, match="another precision"):
        staleness.refresh_copies([offsets], [])
    del held


def test_a_worker_with_x64_off_keeps_the_studys_digits():
    class SinglePrecision(concurrent.futures.ThreadPoolExecutor):
        def submit(self, *arguments):
            return super().submit(jax.enable_x64(False)(arguments[0]), *arguments[1:])

    study = br.Study({"mu": jnp.asarray(1e9 + 30)}, normal, "mu", {"e": abs})
    expected = mean_of(study)
    with SinglePrecision(1) as pool, warnings.catch_warnings(action="error"):
        assert mean_of(study, executor=pool) == expected
        with jax.enable_x64(False):
            assert mean_of(study, executor=pool, dtype="float64") == expected


def test_a_replaced_object_that_cannot_be_read_counts_as_a_change():
    line = np.polynomial.Polynomial([0.0, 1.0])
    study = study_of(lambda x: x * line(1.0))
    before = br.run(study, 5)["e", "mu"].mean
    line = np.polynomial.Polynomial([0.0, 3.0])
    assert br.run(study, 5)["e", "mu"].mean == pytest.approx(3 * before)


def test_an_edit_while_an_interrupted_run_still_compiles_is_a_change():
    factor = 1.0
    study = study_of(lambda x: factor * x)
    job = Job(study, 0, "float64")
    job.abandoned, factor = True, 2.0
    job.describe()
    assert Job(study, 0, "float64").fingerprint != job.fingerprint


def test_scenarios_that_share_a_loop_variable_are_reported():
    def scenario(n):
        return study_of(lambda x: x * n, scenario={"n": n})

    late = [study_of(lambda x: x * n, scenario={"n": n}) for n in (1, 2)]  # noqa: B023
    truth, shared = {}, []
    for truth["mu"] in (1.0, 2.0):
        shared.append(br.Study(truth, normal, "mu", {"e": abs}))
    with warnings.catch_warnings(action="error"):
        for studies, name in ((late, "n"), (shared, "truth")):
            with pytest.raises(RuntimeWarning, match=f"`{name}` changed"):
                br.run(studies, 5)
        br.run(br.Study.grid(scenario, n=[1, 2]), 5)


@pytest.mark.parametrize(
    "draw", [random.random, lambda: np.random.default_rng().normal(size=3)], ids=["one", "several"]
)
def test_random_numbers_from_outside_jax_are_refused(draw):
    study = study_of(design=lambda key, truth: normal(key, truth) + jnp.sum(draw()))
    with pytest.raises(ValueError, match="do not come from its key"):
        br.run(study, 5)


def test_a_design_that_ignores_its_key_is_reported():
    study = study_of(design=lambda key, _: np.random.default_rng(0).normal())
    with pytest.warns(RuntimeWarning, match="the same estimates"):
        br.run(study, 1000)


def test_a_worker_whose_module_differs_is_reported(own):
    class Elsewhere(concurrent.futures.ThreadPoolExecutor):
        def submit(self, *arguments):
            own.k = 2.0
            return super().submit(*arguments)

    own.k = 1.0
    with Elsewhere(1) as pool, pytest.warns(RuntimeWarning, match="a worker's copy"):
        br.run(study_of(lambda x: x * own.k), 5, executor=pool)
