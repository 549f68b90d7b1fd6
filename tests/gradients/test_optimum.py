"""The envelope gradient, against finite differences of converged solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax.gradients import kkt
from deepfp_jax.inputs import fields
from deepfp_jax.solving import draws
from tests.support import channels, compilations, normal, slow_except

RNG = np.random.default_rng(0)
BASE = {
    "channels": channels(batch=(2,), rx=1),
    "power": np.array([4.0, 6.0]),
    "noise": RNG.uniform(0.5, 1, (2, 2)),
    "weights": RNG.uniform(0.7, 1.5, (2, 2)),
}
WMMSE = {"method": "wmmse", "tol": 1e-10, "iterations": 20_000}
DUALITY = {"method": "duality", "tol": 1e-8}
FAIR = WMMSE | {"objective": "proportional-fair"}
MAX_MIN, MIN_POWER = (DUALITY | {"objective": name} for name in ("max-min", "min-power"))
MIMO, LIMITS = {"channels": channels(batch=(2,))}, {"antenna_power": RNG.uniform(0.9, 1.8, (2, 4))}
BAND = {"channels": BASE["channels"][:, None] + 0.3 * channels(1, (2, 3), rx=1)}
ERROR = {"csi_error": RNG.uniform(0.01, 0.05, (2, 2, 2))}
FLOORS = {"min_rate": RNG.uniform(1, 1.5, (2, 2))}
CLUSTERS = np.array([[[1, 1], [1, 0]], [[0, 1], [1, 1]]], bool)
# By name: the arrays beside `BASE`, the other arguments of `Problem`, and the options.
CASES = {
    "sum-rate": ({}, {}, WMMSE),
    "mimo": (MIMO, {}, WMMSE),
    "estimates": (MIMO | ERROR, {}, WMMSE),
    "subbands": (BAND, {"subband": 2}, WMMSE),
    "antenna-limits": (LIMITS, {}, WMMSE),
    "joint": (ERROR, {"served_by": CLUSTERS}, DUALITY),
    "max-streams": (MIMO, {}, WMMSE | {"max_streams": 2}),
    "fair": (MIMO, {}, FAIR),
    "floors": ({"min_rate": np.array([[2.6, 0.1], [0.1, 2.6]])}, {}, DUALITY),
    "caps": ({"max_rate": np.array([[1.5, 9], [9, 2.0]])}, {}, DUALITY),
    "fair-floors": (
        {"min_rate": np.array([[2.6, 0.1], [0.1, 2.6]])},
        {},
        DUALITY | {"objective": "proportional-fair"},
    ),
    "max-min": ({}, {}, MAX_MIN),
    "max-min-mimo": (MIMO, {}, WMMSE | {"objective": "max-min"}),
    "max-min-limits": (LIMITS | ERROR, {}, MAX_MIN),
    "max-min-joint": (LIMITS, {"served_by": CLUSTERS}, MAX_MIN),
    "max-min-one-antenna": ({"channels": channels(batch=(2,), rx=1, tx=1)}, {}, MAX_MIN),
    "max-min-floors": ({"min_rate": np.array([[0.1, 0.1], [2.7, 0.1]])}, {}, MAX_MIN),
    "min-power": (FLOORS | ERROR, {}, MIN_POWER),
    "min-power-limits": (FLOORS | {"antenna_power": np.full((2, 4), 0.45)}, {}, MIN_POWER),
    "min-power-subbands": (FLOORS | BAND, {"subband": 2}, MIN_POWER),
}


def value_of(arrays, settings=None, options=None):
    own, goal = fields.split_goal(arrays)
    return dfp.optimum(dfp.Problem(**own, **settings or {}), **goal, **options or {})


def assert_slopes_match(function, arrays, tolerance=3e-3):
    with jax.enable_x64():
        mix = 1 + np.arange((value := function(arrays)).size).reshape(value.shape)
        gradients = jax.grad(lambda x: (mix * function(x)).sum())(arrays)
    for seed, (name, x) in enumerate(arrays.items()):
        move = normal(seed, *x.shape) if name == "channels" else x * normal(seed, *x.shape).real
        above, below = (
            (mix * function(arrays | {name: x + h * move})).sum() for h in (1e-3, -1e-3)
        )
        terms = (np.asarray(gradients[name]) * move).real
        allowed = tolerance * abs(terms).sum() + 1e-4 * abs(mix * value).sum()
        assert terms.sum() == pytest.approx((above - below) / 2e-3, abs=allowed), name
    return gradients


@pytest.mark.filterwarnings("ignore:the optimum and its gradient are in doubt")
@pytest.mark.parametrize("case", slow_except(CASES, "estimates", "max-min"))
def test_the_gradient_is_that_of_converged_solves(case):
    arrays, settings, options = CASES[case]
    options = options | {"precision": "double"}
    gradients = assert_slopes_match(lambda x: value_of(x, settings, options), BASE | arrays)
    assert all(abs(np.asarray(gradients[name])).max() > 0.01 for name in arrays)  # They bind.


@pytest.mark.slow
def test_a_list_of_links_has_its_gradient():
    stations = np.array([[1, 0], [0, -1], [1, 2], [2, 0], [1, -1]])
    arrays = {"channels": normal(0, 5, 2, 1, 4), "power": np.ones(3), "noise": np.full(5, 0.3)}

    def function(arrays):
        problem = dfp.Problem.from_links(stations=stations, **arrays)
        return dfp.optimum(problem, precision="double", **WMMSE)

    assert_slopes_match(function, arrays)


@pytest.mark.parametrize(
    ("options", "formula"),
    [
        ({}, lambda w, s: (w * s.rates).sum((1, 2))),
        (FAIR, lambda w, s: (w * np.log(s.rates)).sum((1, 2))),
        (MAX_MIN, lambda w, s: (s.rates / w).min((1, 2))),
        pytest.param(
            MIN_POWER | FLOORS,
            lambda w, s: (abs(s.beamformers) ** 2).sum((1, 2, 3, 4)),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"max_rate": 2.0},
            lambda w, s: (w * s.rates.clip(max=2)).sum((1, 2)),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_value_is_the_objective_as_solve_states_it(options, formula):
    problem, options = dfp.Problem(**BASE), options | {"tol": 1e-3}
    found = dfp.optimum(problem, **options)
    assert isinstance(found, np.ndarray) and found.dtype == np.float32
    np.testing.assert_allclose(found, formula(BASE["weights"], dfp.solve(problem, **options)), 1e-4)


def rate_at(power, scale=1.0, **options):
    return dfp.optimum(dfp.Problem(scale * BASE["channels"], power, scale**2), **options).sum()


def test_the_default_is_near_the_exact_gradient_and_compiles_once():
    exact = jax.grad(rate_at)(BASE["power"], **WMMSE | {"tol": 1e-5})
    np.testing.assert_allclose(jax.grad(rate_at)(BASE["power"]), exact, rtol=0.03)
    with compilations() as seen:
        raw = jax.grad(rate_at)(BASE["power"], 1e-7)
    np.testing.assert_allclose(raw, exact, rtol=0.03)
    assert seen == []


@pytest.mark.parametrize(
    "options", slow_except([{"method": "wmmse"}, MAX_MIN | {"tol": 1e-4}], {"method": "wmmse"})
)
def test_every_transformation_gives_the_same_slope(options):
    def rate(power):
        return rate_at(power, **options)

    powers = jnp.array([2.0, 5.0])
    wanted = [jax.grad(rate)(power) for power in powers]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(rate)))(powers), wanted, rtol=3e-3)
    np.testing.assert_allclose(jax.jvp(rate, (2.0,), (1.0,))[1], wanted[0], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "wrap"), [(40, None), (60, None), (40, jax.jit)])
def test_the_fair_gradient_holds_at_high_snr(snr_db, wrap):
    h = channels(batch=(8,), cells=1, users=4, rx=1).astype(np.complex64)

    def slopes(**options):
        def value(h):
            problem = dfp.Problem(h, 10 ** (snr_db / 10), 1.0)
            return dfp.optimum(problem, objective="proportional-fair", **options).sum()

        return jax.grad(value)

    found = (wrap(slopes()) if wrap else slopes())(h)
    exact = slopes(method="duality", iterations=300, precision="double")(h)
    errors, lengths = (
        np.linalg.norm(np.reshape(x, (8, -1)), axis=1) for x in (found - exact, exact)
    )
    assert np.median(errors / lengths) < 0.02


@pytest.mark.slow
def test_a_very_high_snr_moves_to_double():
    """Two users on four antennas then gain 2 bit/s/Hz for each doubling of the power."""
    problem = lambda power: dfp.Problem(BASE["channels"][0, :1, :, :1], power, 1e-10)  # noqa: E731
    assert jax.grad(lambda x: dfp.optimum(problem(x)))(1.0) == pytest.approx(2 / np.log(2), 1e-3)


def test_users_and_stations_that_are_absent_give_finite_gradients():
    arrays = BASE | {"power": np.array([4.0, 0]), "weights": np.array([[1.0, 0], [1, 1]])}
    for options in ({"method": "wmmse"}, MAX_MIN | {"tol": 1e-4}):
        gradients = jax.grad(lambda x, y: value_of(x, {}, y).sum())(arrays, options)
        assert all(np.isfinite(x).all() for x in gradients.values()) and gradients["power"][0] > 0


@pytest.mark.parametrize("wrap", slow_except([None, jax.jit], None))
def test_missed_floors_warn_and_the_gradient_leads_towards_them(wrap):
    slope = jax.grad(lambda power: rate_at(power, min_rate=9.0, **MIN_POWER | {"tol": 1e-4}))
    with pytest.warns(RuntimeWarning, match="min_rate is not met in 2 of 2 problems"):
        assert (wrap(slope) if wrap else slope)(1.0) < 0  # Descent raises the budget.
        jax.effects_barrier()


def test_what_would_be_wrong_is_refused(monkeypatch):
    for options in ({"method": "rzf"}, {"iterations": 0}):
        with pytest.raises(dfp.InputError, match="needs an optimum"):
            rate_at(1.0, **options)
    with pytest.raises(dfp.InputError, match="no second derivative"):
        jax.grad(jax.grad(rate_at))(1.0, method="wmmse")
    with pytest.warns(RuntimeWarning, match="in doubt in 2 of 2.*raise iterations"):
        rate_at(1e3, method="wmmse", tol=1e-6, iterations=2)
    monkeypatch.setattr(kkt, "_MOST_ENTRIES", 10)
    with pytest.raises(dfp.InputError, match="ties all 4 users together"):
        rate_at(1.0, **MAX_MIN)


@pytest.mark.slow
def test_units_that_single_precision_cannot_hold():
    assert rate_at(4.0, 1e-25, method="wmmse") == pytest.approx(rate_at(4.0, method="wmmse"), 1e-4)

    def in_log_noise(scale):
        def rate(noise):
            problem = dfp.Problem(scale * BASE["channels"], 4.0, noise)
            return dfp.optimum(problem, method="wmmse").sum()

        return scale**2 * float(jax.grad(rate)(scale**2))

    assert in_log_noise(1e-15) == pytest.approx(in_log_noise(1.0), rel=1e-3)


@pytest.mark.slow
def test_a_whole_problem_with_subbands_and_a_mask_is_an_argument_in_both_modes():
    problem = dfp.Problem(**BASE | BAND, subband=2, served_by=CLUSTERS)

    def value(problem):
        return dfp.optimum(problem, method="wmmse", iterations=30)

    slopes = jax.grad(lambda x: value(x).sum())(problem)
    assert not np.any(slopes.served_by) and slopes.channels.shape == problem.channels.shape
    move = normal(5, *problem.channels.shape)
    along = jax.jacfwd(
        lambda t: value(draws.with_arrays(problem, {"channels": problem.channels + t * move}))
    )(0.0)
    assert along.shape == (2, 2)
    np.testing.assert_allclose(along.sum(), (slopes.channels * move).real.sum(), rtol=1e-3)
