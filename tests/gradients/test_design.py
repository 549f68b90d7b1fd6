"""`design`, on cases whose best parameters are known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import deepfp_jax as dfp
from deepfp_jax.system import terminal
from tests.pages import tutorial
from tests.support import SHARED, needs_shared, normal

DIRECT, VIA = normal(0, 3), 0.3 * normal(1, 3, 8)
ALIGNED = (abs(DIRECT) + abs(VIA).sum(-1)) ** 2  # the best gain of each draw
START, QUICK = np.zeros((3, 8)), {"method": "wmmse", "iterations": 3}


def one_link(phases, scale=1.0, power=1.0):
    channels = DIRECT + (VIA * jnp.exp(1j * phases)).sum(-1)
    return dfp.Problem(scale * channels.reshape(3, 1, 1, 1, 1, 1), power, scale**2)


@pytest.mark.parametrize("scale", [1.0, 1e-7])
def test_the_defaults_align_the_phases_of_each_draw(scale):
    found = dfp.design(lambda phases: one_link(phases, scale), START, **QUICK)
    np.testing.assert_allclose(found.solution.wsr, np.log2(1 + ALIGNED), rtol=1e-3)
    assert found.trace.shape == (101,) and isinstance(found.parameters, np.ndarray)
    assert found.trace.max() == pytest.approx(found.solution.wsr.sum())


def test_a_pytree_may_hold_shared_parameters_and_may_shape_any_array():
    """Two equal draws share a budget of 2 best in equal parts."""

    def make_problem(parameters):
        power = 1 + jnp.tanh(parameters["tilt"]) * np.array([[1.0], [-1.0]])
        channel = 1 + jnp.exp(1j * parameters["phases"][0])
        return dfp.Problem(channel.reshape(1, 1, 1, 1, 1), power, 1.0)

    found = dfp.design(make_problem, {"tilt": 1, "phases": (2.0,)}, **QUICK)
    np.testing.assert_allclose(
        [found.parameters["tilt"], *found.parameters["phases"]], 0, atol=0.02
    )


def test_the_best_step_is_returned_and_progress_is_shown(monkeypatch, capsys):
    monkeypatch.setattr(terminal, "_SECONDS_BETWEEN_LOG_LINES", 0)
    up_then_down = optax.sgd(lambda step: jnp.where(step < 5, 1.0, -1.0))
    found = dfp.design(one_link, START, 10, up_then_down, **QUICK)
    assert found.trace.argmax() == 5
    again = dfp.solve(one_link(found.parameters), **QUICK)
    assert again.wsr.sum() == pytest.approx(found.trace.max(), rel=1e-5)
    assert "Designing 10/10" in capsys.readouterr().err
    assert not dfp.design(one_link, START, 0, **QUICK).parameters.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_the_least_power_is_lowered_also_from_a_start_that_misses_the_floors():
    budget = 1.5 * 3 / ALIGNED[:, None]
    goal = {"objective": "min-power", "min_rate": 2.0}
    assert (dfp.solve(one_link(START, power=budget), **goal).status != dfp.Status.OK).any()
    found = dfp.design(lambda phases: one_link(phases, power=budget), START, **goal)
    np.testing.assert_allclose(abs(found.solution.beamformers.ravel()) ** 2, 3 / ALIGNED, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["own", pytest.param("shared", marks=needs_shared)])
def test_the_defaults_reach_the_least_power_of_a_surface_from_a_deep_fade(source):
    direct, via = 1e-6 * normal(4, 16), 3e-7 * normal(5, 16, 32)
    direct[:4] = 1e-7 - via[:4].sum(-1)
    if source == "shared":
        file = np.load(SHARED / "channels" / "hard-goals" / "surface_least_power.npz")
        direct, via = file["direct"], file["via"]

    def make_problem(phases):
        channels = direct + (via * jnp.exp(1j * phases)).sum(-1)
        return dfp.Problem.from_matrix(channels[:, None, None], 100.0, 1e-11)

    found = dfp.design(
        make_problem, np.zeros(via.shape), objective="min-power", min_rate=np.log2(11)
    )
    least = 1e-10 / (abs(direct) + abs(via).sum(-1)) ** 2
    excess_db = 10 * np.log10(abs(found.solution.beamformers.ravel()) ** 2 / least)
    assert abs(excess_db).max() < 0.2


def test_project_keeps_the_start_and_every_step_in_the_set():
    """The best phase is 0, and the best of those from 1 to 2 is 1."""

    def make_problem(phase):
        return dfp.Problem.from_matrix((1 + jnp.exp(1j * phase)).reshape(1, 1), 1.0, 1.0)

    for start in (0.1, 1.9):
        found = dfp.design(make_problem, start, 20, project=lambda x: np.clip(x, 1, 2), **QUICK)
        assert found.parameters == 1


@pytest.mark.filterwarnings("error")
def test_rounding_warns_of_its_zero_gradient_and_the_cure_gives_two_bit_phases():
    def rounded(phases):
        return np.pi / 2 * jnp.round(phases / (np.pi / 2))

    with pytest.warns(RuntimeWarning, match=r"gradient in start\[1\] was zero.*stop_gradient"):
        dfp.design(lambda x: one_link(x[0] + rounded(x[1])), (START, START), 2, **QUICK)
    found = dfp.design(
        lambda x: one_link(x + jax.lax.stop_gradient(rounded(x) - x)), START, **QUICK
    )
    gains = abs(one_link(rounded(found.parameters)).channels.ravel()) ** 2
    np.testing.assert_allclose(found.solution.wsr, np.log2(1 + gains), rtol=1e-4)
    assert (gains > 0.75 * ALIGNED).all()


@pytest.mark.parametrize(
    ("make_problem", "changes", "words"),
    [
        (lambda x: one_link(np.sin(x)), {}, "cannot trace make_problem.*jax.numpy"),
        (lambda x: one_link(x if x.sum() > 0 else -x), {}, "cannot trace make_problem"),
        (lambda x: one_link(jnp.sqrt(x)), {}, "gradient is not finite at step 0"),
        (lambda x: one_link(1 / x), {}, r"at step 0, make_problem's channels holds \(?nan"),
        (lambda x: one_link(x, power=x.sum() - 1), {}, "make_problem's power holds -1"),
        (lambda x: one_link(x).channels, {}, "make_problem returned a"),
        (lambda x: dfp.Problem(np.ones([1] * 5), 1, 1), {}, "does not depend on the parameters"),
        (one_link, {"start": START + 0j}, "start is complex"),
        (one_link, {"start": START * np.nan}, "start holds nan"),
        (one_link, {"start": {}}, "start holds no array"),
        (one_link, {"steps": -1}, "steps is -1"),
        (one_link, {"optimiser": "adam"}, "optax.adam"),
        (one_link, {"project": 1}, "project is 1"),
        (one_link, {"project": lambda x: None}, "project returned NoneType"),
        (one_link, {"project": lambda x: x[0]}, r"shape \(3, 8\) into float32 of shape \(8,\)"),
        (one_link, {"project": lambda x: x / 0}, "what project returned holds nan"),
        (one_link, {"method": "rzf"}, "needs an optimum"),
    ],
)
def test_bad_input_is_named(make_problem, changes, words):
    with pytest.raises(dfp.InputError, match=words):
        dfp.design(make_problem, **{"start": START, "steps": 2} | QUICK | changes)


@pytest.mark.slow
def test_surface_tutorial(tmp_path, monkeypatch):
    for rates in tutorial("surface.py", 8, tmp_path, monkeypatch)["results"].values():
        designed, alternating, random, _ = (x.mean() for x in rates.values())
        assert designed > 0.98 * alternating and alternating > 1.1 * random


@pytest.mark.slow
def test_hybrid_tutorial(tmp_path, monkeypatch):
    for shares in tutorial("hybrid.py", 2, tmp_path, monkeypatch)["results"].values():
        fine, coarse, matched, _ = (np.mean(x, 1) for x in shares.values())
        assert (matched + 1 < fine).all() and (coarse < fine).all() and (fine < 100.01).all()


@pytest.mark.slow
def test_movable_antennas_tutorial(tmp_path, monkeypatch):
    names = tutorial("movable.py", 4, tmp_path, monkeypatch)
    places, (first, second) = names["found"].parameters, np.triu_indices(4, 1)
    assert (abs(places).max((1, 2, 3)) <= 0.50001 * names["sides"]).all()
    assert np.linalg.norm(places[:, :, first] - places[:, :, second], axis=-1).min() > 0.4999
    designed, selected, _ = (x.mean(1) for x in names["rates"].values())
    assert (designed > 1.01 * selected).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["subbands", "clusters", "links"])
def test_every_form_of_problem_can_be_designed(kind):
    direct, via = normal(2, 2, 3, 3, 2, 1, 2), 0.5 * normal(3, 4, 2, 3, 3, 2, 1, 2)
    stations = np.array([[0, 1], [1, 0], [1, -1]])

    def make_problem(phases):
        h = direct + jnp.tensordot(jnp.exp(1j * phases), via, 1)  # draw freq user bs rx tx
        if kind == "links":
            return dfp.Problem.from_links(h, stations, jnp.asarray(4), 1.0, subband=2)
        if kind == "clusters":
            return dfp.Problem.from_users(h, 4.0, 1.0, served_by=stations >= 0)
        return dfp.Problem(h[:, :, None, :, :1], 4.0, 1.0, subband=2)

    found = dfp.design(make_problem, np.zeros(4), 30, method="wmmse")
    assert found.trace.max() > 1.02 * found.trace[0]
    again = dfp.solve(make_problem(found.parameters), "wmmse")
    np.testing.assert_allclose(found.solution.wsr, again.wsr, rtol=1e-3)
