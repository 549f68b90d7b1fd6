"""Compiled programs, long loops and large problems stay within bounds."""

import contextlib
import gc
import tracemalloc

import jax
import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax.algorithms import registry
from deepfp_jax.solving.runtime import memory, programs
from deepfp_jax.system import machine
from tests.support import channels, compilations, needs_cpu


@pytest.mark.parametrize("mapped", [False, True], ids=["plain", "vmap"])
def test_programs_of_old_sizes_are_freed_and_the_users_own_are_not(monkeypatch, mapped):
    monkeypatch.setattr(programs, "KEPT", 1)
    own = jax.jit(lambda x: x + 1)
    own(1.0)

    def alive_after(tx):
        def rates(h):
            return dfp.rates(dfp.Problem(h, 1.0, 1.0), np.ones((1, 1, tx, 1)))

        (jax.vmap(rates) if mapped else rates)(np.ones((2, 1, 1, 1, 1, tx), np.float32))
        gc.collect()
        return len(jax.devices()[0].client.live_executables()), len(gc.get_objects())

    alive_after(40)
    first, *_, last = map(alive_after, range(41, 45))
    assert last[0] <= first[0]
    assert last[1] - first[1] < 1500  # Kept traces would add several thousand.
    with compilations() as compiled:
        own(1.0)
    assert not compiled


@pytest.mark.slow
def test_a_huge_cap_costs_no_memory_and_changes_no_answer_or_gradient():
    h = channels(rx=1).astype(np.complex64)

    def solved(power, **stop):
        solution = dfp.solve(dfp.Problem(h, power, 1.0), "wmmse-sc", **stop)
        return solution.wsr, solution.iterations

    def compiled(power, **stop):
        both = jax.value_and_grad(lambda power: solved(power, **stop), has_aux=True)
        return jax.jit(jax.vmap(both)).lower(power).compile()

    power = np.float32([1, 10])
    capped = compiled(power, iterations=3 * 10**7, tol=1e-3)
    assert capped.memory_analysis().temp_size_in_bytes < 1e7
    (wsr, counts), slope = capped(power)
    assert counts[0] != counts[1]
    (wanted, _), wanted_slope = compiled(power, iterations=int(counts[0]))(power)
    np.testing.assert_allclose((wsr[0], slope[0]), (wanted[0], wanted_slope[0]), rtol=1e-4)
    assert solved(1.0, iterations=10**12, tol=1e-3)[1] == counts[0]


def test_a_cap_between_whole_blocks_is_exact():
    problem = dfp.Problem(channels(), 1e4, 1.0)
    capped = dfp.solve(problem, "fastfp", iterations=100, tol=1e-12, trace=True, precision="double")
    plain = dfp.solve(problem, "fastfp", trace=True, precision="double")
    assert capped.iterations == 100
    np.testing.assert_allclose(capped.trace, plain.trace, rtol=1e-9)


@needs_cpu
def test_short_of_memory_a_batch_runs_one_at_a_time_and_then_is_refused(monkeypatch):
    problem = dfp.Problem(channels(batch=(3,), cells=1, users=300, rx=1, tx=2), 1.0, 1.0)
    wanted = dfp.solve(problem, "mrt").wsr
    least = memory.least_bytes(problem.sizes, 1, double=False)
    monkeypatch.setattr(memory, "_WORTH_CHECKING", 0)
    monkeypatch.setattr(machine, "free_memory", lambda: 1.5 * least)
    np.testing.assert_allclose(dfp.solve(problem, "mrt").wsr, wanted, rtol=1e-5)
    monkeypatch.setattr(machine, "free_memory", lambda: 0.9 * least)
    with compilations() as compiled, pytest.raises(dfp.InputError, match="fewer users"):
        dfp.solve(problem, "rzf")
    assert not compiled


@needs_cpu
@pytest.mark.parametrize("fits", [False, True], ids=["refused", "solved"])
def test_a_large_problem_leaves_no_array_behind_for_the_garbage_collector(monkeypatch, fits):
    problem = dfp.Problem(np.ones((1, 64, 1, 1, 2**16), np.complex64), 1.0, 1.0)
    least = memory.least_bytes(problem.sizes, 1, double=False)
    # Just above the quick estimate, so that the compiler is asked and refuses.
    monkeypatch.setattr(machine, "free_memory", lambda: least * (8 if fits else 1.01))
    with contextlib.ExitStack() as stack:
        gc.disable()
        stack.callback(gc.enable)
        tracemalloc.start()
        stack.callback(tracemalloc.stop)
        with contextlib.nullcontext() if fits else pytest.raises(dfp.InputError, match="memory"):
            dfp.solve(problem, "mrt", precision="single")
        held, most = tracemalloc.get_traced_memory()
    assert held < problem.channels.nbytes / 2 < most


@needs_cpu
@pytest.mark.parametrize(
    ("method", "sizes"),
    [
        ("mrt", (1, 600, 1, 1)),
        ("mrt", (2, 2, 2, 4000)),
        pytest.param("deepfp-plus", (3, 200, 1, 2), marks=pytest.mark.slow),
    ],
)
def test_the_quick_estimate_refuses_nothing_that_would_fit(method, sizes):
    cells, users, rx, tx = sizes
    h = jax.ShapeDtypeStruct((cells, users, cells, rx, tx), np.complex64)
    solver = jax.jit(lambda h: dfp.solve(dfp.Problem(h, 1.0, 1.0), method, 1))
    plan = solver.lower(h).compile().memory_analysis()
    needed = plan.temp_size_in_bytes + plan.argument_size_in_bytes
    assert (
        needed / 4
        < memory.least_bytes(sizes, 1, False, registry.lookup(method).stream_squares)
        <= needed
    )
