"""The compiled PRT sequence equals the plain NumPy one bit for bit."""

import os
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from prt_oracle import next_case, oracle

from prt_ray.generators.prt import compiler, kernel
from prt_ray.generators.prt.sequence import PrtSequence, power

SEEDS = st.integers(0, 2**64)
LAMBDAS = st.sampled_from([1.0, 20.0, 1e6]) | st.floats(1, 50)
SIDES = st.sampled_from([-1, 0, 1])


@pytest.fixture(autouse=True, scope="module")
def compiled():
    """Or NumPy would be compared with itself."""
    compiler.load()
    assert compiler.is_done()


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None)


def sequence(dims, side=0, seed=0):
    return PrtSequence(seed, np.full(dims, 20.0), np.full(dims, side))


def assert_continues_like_the_oracle(history, lambdas, sides, count):
    """Check the cases after any history, without paying for the oracle to generate it."""
    restored = PrtSequence(0, lambdas, sides)
    restored.restore(history)
    cases = np.concatenate([history, restored.draw(count)])
    signed = 1 - 2 * np.random.Generator(np.random.PCG64(0)).random(cases.shape)
    draws = np.copysign(power(np.abs(signed), lambdas), signed)
    for n in range(len(history), len(cases)):
        assert_array_equal(cases[n], next_case(cases[:n], sides, draws[n]))


@seeded(50)
@given(
    SEEDS,
    st.lists(st.tuples(LAMBDAS, SIDES), min_size=1, max_size=8),
    st.integers(0, 100),
    st.lists(st.integers(0, 50), min_size=1, max_size=4),
)
def test_equals_the_oracle_however_it_is_restored_and_split(seed, dims, restored, splits):
    lambdas, sides = map(np.array, zip(*dims, strict=True))
    expected = oracle(seed, lambdas, sides, restored + sum(splits))
    prt = PrtSequence(seed, lambdas, sides)
    prt.restore(expected[:restored])
    assert_array_equal(np.concatenate([prt.draw(n) for n in splits]), expected[restored:])


@pytest.mark.parametrize(
    ("dims", "count"), [(1, 1500), (2, 2000), (4, 1500), (6, 1500), (16, 500), (47, 150), (1000, 4)]
)
def test_long_runs_equal_the_oracle(dims, count):
    lambdas, sides = np.full(dims, 20.0), np.resize([0, 0, -1, 1], dims)
    seed = np.random.SeedSequence(7, spawn_key=(dims,))
    assert_array_equal(
        PrtSequence(seed, lambdas, sides).draw(count), oracle(seed, lambdas, sides, count)
    )


@pytest.mark.parametrize(("dims", "count"), [(2, 20_000), (12, 4000), (47, 1500)])
def test_late_cases_equal_the_oracle(dims, count):
    history = sequence(dims).draw(count)
    assert_continues_like_the_oracle(history, np.full(dims, 20.0), np.zeros(dims, int), 15)


@seeded(40)
@given(SEEDS, st.integers(1, 14), st.integers(1, 900), st.sampled_from([1, 2, 8, 64, 512]))
def test_ties_are_broken_like_the_oracle(seed, dims, count, steps):
    # A huge λ keeps new values on the lattice, so gaps, intervals and distances all tie.
    random = np.random.default_rng(seed)
    history = random.integers(0, steps + 1, (count, dims)) / steps
    assert_continues_like_the_oracle(history, np.full(dims, 1e9), random.integers(-1, 2, dims), 12)


def test_cells_whose_byte_count_wraps_to_zero_hide_nothing():
    random = np.random.default_rng(0)
    values = np.concatenate([np.repeat([0.0, 0.3, 0.7, 1.0], 256), random.uniform(0.4, 0.6, 200)])
    history = np.column_stack([random.permutation(values) for _ in range(12)])
    assert_continues_like_the_oracle(history, np.full(12, 20.0), np.zeros(12, int), 30)


@pytest.mark.parametrize(
    ("history", "sides", "expected"),
    [
        ([[0.25, 0.25]], [0, 0], [1, 1]),  # one case has no gap
        ([[0.5]], [0], [0]),  # the lower bound beats the upper
        ([[0.25], [0.75]], [0], [0.5]),  # a gap beats both bounds
        ([[0], [0.5], [1]], [0], [0.25]),  # the lower gap beats the upper
        ([[0, 1], [1, 0], [1, 0.5]], [0, 0], [0.5, 0.25]),  # ⌈τ·3⌉ = 2, but all three tie
        ([[0.25]], [-1], [0.625]),  # half the gap to the pretended case beats the bound
        ([[0.5]], [-1], [0]),
        ([[0.75]], [1], [0.375]),
    ],
)
def test_worked_examples(history, sides, expected):
    prt = PrtSequence(0, np.full(len(sides), 1e9), np.array(sides))  # r is 0
    prt.restore(np.array(history))
    assert prt.draw(1).tolist() == [expected]


@pytest.mark.parametrize("dims", [4, 47])
@pytest.mark.parametrize("side", [-1, 1])
def test_one_sided_priors_favour_their_bound_and_still_spread(dims, side):
    cases = sequence(dims, side).draw(1000)
    from_bound = cases if side < 0 else 1 - cases
    assert np.mean(from_bound < 0.01) > 0.04  # 0.01 if uniform
    assert np.mean(from_bound > 0.99) < 0.01
    assert np.histogram(cases, bins=10, range=(0, 1))[0].min() > 0.05 * cases.size
    assert len(np.unique(cases, axis=0)) == len(cases)


@pytest.mark.parametrize("exponent", [1, 2, 2.5, 7.3, 20, 100.01])
def test_power_is_accurate(exponent):
    bases = np.linspace(0, 1, 101)
    assert_allclose(power(bases, np.array(exponent, float)), bases**exponent, rtol=1e-13)


def test_changing_the_arrays_given_or_returned_leaves_the_sequence_alone():
    expected = sequence(3).draw(200)
    prt, history = sequence(3), expected[:10].copy()
    prt.restore(history)
    history[:] = 0
    prt.draw(10)[:] = 0
    assert_array_equal(prt.draw(180), expected[20:])


@pytest.mark.parametrize(
    ("lambdas", "sides"), [([], []), ([20], [0, 0]), ([0.5], [0]), ([np.inf], [0]), ([np.nan], [0])]
)
def test_refuses_bad_settings(lambdas, sides):
    with pytest.raises(ValueError, match="λ"):
        PrtSequence(0, np.array(lambdas), np.array(sides))


@pytest.mark.parametrize("history", [[[0.5]], [0.5, 0.5], [[0.5, 1.5]], [[np.nan, 0.5]]])
def test_refuses_a_bad_history(history):
    with pytest.raises(ValueError, match=r"rows of 2 values in \[0, 1\]"):
        sequence(2).restore(np.array(history))


def test_refuses_to_restore_after_drawing():
    prt = sequence(2)
    history = prt.draw(3)
    with pytest.raises(ValueError, match="fresh"):
        prt.restore(history)


def test_compiles_without_a_cache_where_none_can_be_written():
    # Numba finds no place for the cache of a function that has no file, as on a read-only system.
    namespace = {}
    exec("def fill(array): array[0] = 1", namespace)
    array = np.zeros(1)
    kernel._entry_point(namespace["fill"])(array)
    assert array[0] == 1


@pytest.mark.parametrize("plain_cases", [1, 63, 64, 100])
def test_the_kernel_takes_over_from_numpy_at_any_case(monkeypatch, plain_cases):
    expected, answers = sequence(3).draw(200), iter([False] * plain_cases)
    monkeypatch.setattr(compiler, "is_done", lambda: next(answers, True))
    assert_array_equal(sequence(3).draw(200), expected)


FIRST_USE = """
import prt_ray
from prt_ray.generators.prt import compiler, kernel

cases = prt_ray.PrtSampler(3).sample(20)
assert not kernel.extend.signatures and not compiler.is_done()
compiler._compiling().kill()
print(cases.tolist())
"""


def test_the_first_cases_after_installing_do_not_wait_for_the_compiler(tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    said = subprocess.check_output([sys.executable, "-c", FIRST_USE], env=variables, text=True)
    assert said.strip() == str(sequence(3).draw(20).tolist())


def raising(error):
    def fail(*_):
        raise error

    return fail


def without_numba(monkeypatch, _):
    monkeypatch.setitem(sys.modules, "numba", None)


def with_a_corrupt_cache(monkeypatch, folder):
    function = kernel._entry_point(kernel.extend.py_func)
    (index := folder / "index").write_bytes(b"not a pickle")
    monkeypatch.setattr(function._cache._cache_file, "_index_path", str(index))
    monkeypatch.setattr(kernel, "extend", function)


def with_no_cache_and_a_broken_compiler(monkeypatch, _):
    monkeypatch.setattr(compiler, "_cache_path", lambda: None)
    monkeypatch.setattr(kernel, "extend", raising(RuntimeError("LLVM gave up")))


def with_a_child_that(script):
    def prepare(monkeypatch, folder):
        (python := folder / "python").write_text(f"#!/bin/sh\n{script}\n")
        python.chmod(0o755)
        monkeypatch.setattr(sys, "executable", str(python))
        monkeypatch.setattr(compiler, "_load_from_cache", raising(compiler._NotCached()))
        monkeypatch.setattr(compiler, "MOST_PLAIN_S", -1)

    return prepare


def with_a_compiler_that_fails_in_both_processes(monkeypatch, folder):
    with_a_child_that("exit 1")(monkeypatch, folder)
    monkeypatch.setattr(compiler, "_load", raising(RuntimeError("LLVM gave up")))


@pytest.fixture
def expected(monkeypatch):
    """The kernel's cases. After them the compiler is as it is in a new process."""
    cases = sequence(3).draw(100)
    monkeypatch.setattr(compiler, "_is_loaded", False)
    monkeypatch.setattr(compiler, "notices", [])
    monkeypatch.setattr(compiler, "_compiling", cache(compiler._compiling.__wrapped__))
    return cases


@pytest.mark.parametrize(
    ("prepare", "cause"),
    [
        (without_numba, "import of numba halted"),
        (with_a_corrupt_cache, "UnpicklingError"),
        (with_no_cache_and_a_broken_compiler, "LLVM gave up"),
        (with_a_compiler_that_fails_in_both_processes, "LLVM gave up"),
        (with_a_child_that("kill -9 $$"), "killed by signal 9"),
    ],
)
def test_numpy_takes_over_with_one_warning(expected, monkeypatch, tmp_path, caplog, prepare, cause):
    prepare(monkeypatch, tmp_path)
    assert_array_equal(sequence(3).draw(100), expected)
    compiler.load()
    (warning,) = (record for record in caplog.records if record.levelname == "WARNING")
    assert cause in warning.message and not compiler.is_done()
    assert compiler.notices == [warning.message]


def test_loading_a_broken_kernel_only_warns(expected, monkeypatch, tmp_path, caplog):
    with_a_corrupt_cache(monkeypatch, tmp_path)
    compiler.load()
    assert "delete its cache in" in caplog.text
    assert_array_equal(sequence(3).draw(100), expected)


def test_the_kernel_is_used_if_only_the_other_process_fails(expected, monkeypatch, tmp_path):
    with_a_child_that("exit 1")(monkeypatch, tmp_path)
    assert_array_equal(sequence(3).draw(100), expected)
    assert compiler.is_done()
