"""`solve(links=)` and `Problem.from_links`, against the dense networks that they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend import core

import deepfp_jax as dfp
from deepfp_jax.inputs import link_lists
from deepfp_jax.solving import forecast
from deepfp_jax.solving.scaling import Batch
from tests.support import channels, compilations, normal, slow_except

METHODS = ["deepfp-plus", "wmmse", "fastfp", "deepfp", "rzf-multicell"]
CELLS, LINKS, RX, TX = 4, 3, 2, 8
# Cells of 3, 1, 0 and 2 users, out of order. Some links are absent, and user 4 is not served.
STATIONS = np.array(
    [[3, 0, 1], [0, 2, -1], [1, -1, 3], [0, 3, 1], [-1, 0, 1], [3, 1, 0], [0, -1, -1]]
)
PLACES = {0: (3, 0), 1: (0, 0), 2: (1, 0), 3: (0, 1), 5: (3, 1), 6: (0, 2)}
POWER = np.array([4.0, 2.0, 1.0, 3.0])
NOISE, WEIGHTS = np.linspace(0.1, 0.3, 7), np.array([1, 2, 0.5, 1, 9, 1.5, 1])
EXACT = {"precision": "double", "iterations": 6}


def listed(seed=0, batch=(), rx=RX, tx=TX):
    return normal(seed, *batch, *STATIONS.shape, rx, tx) * np.array([1, 0.5, 0.3])[:, None, None]


def in_cells(values, axes=0, fill=0.0):
    """From `[..., user]` and `axes` more to `[..., cell, user]` and those."""
    values = np.moveaxis(values, -1 - axes, 0)
    grid = np.full((CELLS, 3, *values.shape[1:]), fill, values.dtype)
    for user, place in PLACES.items():
        grid[place] = values[user]
    return np.moveaxis(grid, (0, 1), (-2 - axes, -1 - axes))


def by_station(values, axes=0):
    """From `[..., user, link]` and `axes` more to `[..., cell, user, bs]` and those."""
    leads_to = STATIONS[..., None] == np.arange(CELLS)
    rest = "rt"[:axes]
    return in_cells(np.einsum(f"...ul{rest},ulb->...ub{rest}", values, leads_to), 1 + axes)


def both(h, csi_error=None, **conditions):
    """The same network as a list of links and as a dense array."""
    sparse = dfp.Problem.from_links(
        h, STATIONS, POWER, NOISE, WEIGHTS, csi_error=csi_error, **conditions
    )
    error = None if csi_error is None else by_station(csi_error)
    levels = (POWER, in_cells(NOISE, fill=1), in_cells(WEIGHTS))
    return sparse, dfp.Problem(by_station(h, 2), *levels, csi_error=error, **conditions)


def assert_same(sparse, dense, tolerance=1e-7):
    np.testing.assert_allclose(in_cells(sparse.rates), dense.rates, atol=tolerance)
    np.testing.assert_allclose(in_cells(sparse.beamformers, 2), dense.beamformers, atol=tolerance)
    np.testing.assert_allclose(sparse.wsr, dense.wsr, atol=10 * tolerance)
    np.testing.assert_array_equal(sparse.status, dense.status)
    assert not sparse.rates[..., 4].any()
    assert not sparse.beamformers[..., 4, :, :].any()


@pytest.mark.parametrize("method", slow_except(METHODS, "deepfp-plus", "rzf-multicell"))
def test_a_list_of_links_gives_the_answer_of_its_dense_network(method):
    options = EXACT | {"init": "matched"} if method == "deepfp" else EXACT
    assert_same(*(dfp.solve(x, method, **options) for x in both(listed())))


@pytest.mark.slow
@pytest.mark.parametrize("method", [name for name in METHODS if name != "deepfp"])
def test_also_under_all_conditions_at_once(method):
    error = 0.02 * abs(normal(1, *STATIONS.shape))
    limits = np.linspace(0.05, 0.6, CELLS * TX).reshape(CELLS, TX)
    problems = both(listed(batch=(3,)), error, subband=2, antenna_power=limits)
    goal = {} if method == "rzf-multicell" else {"objective": "proportional-fair"}
    assert_same(*(dfp.solve(x, method, **EXACT, **goal) for x in problems), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rx", "tx", "goal"),
    [
        (2, 8, {"objective": "max-min", "max_rate": 3.0}),
        (2, 8, {"max_streams": [2, 1, 1, 3], "starts": 3}),
        (1, 1, {}),  # so crowded that the selected users run alone
        (1, 8, {"objective": "max-min"}),
        (1, 8, {"objective": "min-power", "min_rate": 1.0}),
        (1, 8, {"min_rate": 2.0}),
    ],
)
def test_also_under_every_goal(rx, tx, goal):
    problems = both(listed(rx=rx, tx=tx))
    sparse, dense = (dfp.solve(x, precision="double", **goal) for x in problems)
    assert sparse.status == dfp.Status.OK
    assert sparse.wsr >= dense.wsr * (1 - 1e-3 - 0.03 * ("starts" in goal))
    if "starts" not in goal:  # Those draw beams for the dense network's absent users too.
        assert_same(sparse, dense, 1e-4)


def test_rates_and_streams_of_a_list_are_those_of_its_dense_network():
    sparse, dense = both(listed(batch=(3,)), 0.02 * np.ones(STATIONS.shape), subband=2)
    beams = normal(2, 2, 7, TX, 2)
    rates = dfp.rates(sparse, beams)
    np.testing.assert_allclose(in_cells(rates), dfp.rates(dense, in_cells(beams, 2)))
    assert rates.shape == (2, 7)
    ours, wanted = (
        dfp.separate_streams(*x) for x in ((sparse, beams), (dense, in_cells(beams, 2)))
    )
    for found, expected, axes in zip(ours, wanted, (2, 2, 1), strict=True):
        np.testing.assert_allclose(in_cells(found, axes), expected, atol=1e-9)


def test_a_warm_start_and_floors_follow_the_order_of_the_list():
    sparse, dense = both(listed())
    start, caps = normal(3, 7, TX, 2), np.linspace(1, 4, 7)
    ours = dfp.solve(sparse, "wmmse", init=start, max_rate=caps, **EXACT)
    given = {"init": in_cells(start, 2), "max_rate": in_cells(caps, fill=np.inf)}
    assert_same(ours, dfp.solve(dense, "wmmse", **given, **EXACT))


def test_each_drop_of_a_batch_has_its_own_cells():
    order = np.array([6, 2, 4, 0, 5, 1, 3])
    relabelled = np.where(STATIONS < 0, -1, (STATIONS + 1) % CELLS)[order]
    h, stations = np.stack([listed(), listed()[order]]), np.stack([STATIONS, relabelled])
    found = dfp.solve(dfp.Problem.from_links(h, stations, 2.0, 0.1), "rzf-multicell")
    np.testing.assert_allclose(found.rates[1], found.rates[0, order], rtol=1e-4)


@given(st.integers(1, 5), st.integers(1, 12), st.integers(0, 99))
def test_every_served_user_gets_one_place_in_its_own_cell(cells, users, seed):
    serving = np.random.default_rng(seed).integers(-1, cells, (3, users))
    _, grid = link_lists.as_stations(serving[..., None], (users, 1), cells)
    members, places = link_lists.into_cells(serving, grid, np)
    for own, seats, where in zip(serving, members, places, strict=True):
        for cell, seated in enumerate(seats):
            assert seated[seated >= 0].tolist() == np.flatnonzero(own == cell).tolist()
        assert (
            np.where(where < 0, -1, seats.ravel()[where]) == np.where(own < 0, -1, range(users))
        ).all()


def thinned(h, power, noise, count, error=0.0):
    """The dense network that `links=count` stands for, in the words of its docstring."""
    cells = len(power)
    gains = power * np.mean(abs(h) ** 2, (*range(h.ndim - 5), -2, -1))
    ranks = np.where(np.eye(cells, dtype=bool)[:, None], -np.inf, -gains).argsort().argsort()
    kept = ranks < count
    return (
        h * kept[..., None, None],
        noise + ((gains + power * error) * ~kept).sum(-1),
        error * kept,
    )


@pytest.mark.parametrize("method", slow_except(METHODS, "deepfp-plus"))
def test_dropped_links_count_as_noise_and_the_rates_are_the_whole_networks(method):
    h = channels(cells=CELLS, users=3, tx=TX)
    found = dfp.solve(dfp.Problem(h, POWER, 0.1), method, links=2, trace=True, **EXACT)
    few, noise, _ = thinned(h, POWER, 0.1, 2)
    wanted = dfp.solve(dfp.Problem(few, POWER, noise), method, **EXACT)
    np.testing.assert_allclose(found.beamformers, wanted.beamformers, atol=1e-7)
    np.testing.assert_allclose(
        found.rates, dfp.rates(dfp.Problem(h, POWER, 0.1), found.beamformers)
    )
    assert abs(found.rates - wanted.rates).max() > 0.01
    np.testing.assert_allclose([found.trace[-1], found.wsr], found.rates.sum())


@pytest.mark.slow
def test_dropped_links_under_conditions():
    h, error = (
        channels(batch=(2,), cells=CELLS, users=3, tx=TX),
        0.02 * abs(normal(1, CELLS, 3, CELLS)),
    )
    few, noise, kept_error = thinned(h, POWER, 0.1, 2, error)
    rest, goal = {"subband": 2, "antenna_power": 0.3}, EXACT | {"objective": "proportional-fair"}
    found = dfp.solve(dfp.Problem(h, POWER, 0.1, csi_error=error, **rest), links=2, **goal)
    wanted = dfp.solve(dfp.Problem(few, POWER, noise, csi_error=kept_error, **rest), **goal)
    np.testing.assert_allclose(found.beamformers, wanted.beamformers, atol=1e-6)


def test_the_own_link_is_kept_however_weak_and_a_silent_station_is_no_noise():
    h = channels(cells=3, users=1, rx=1, tx=2)
    h[0, 0, 0] *= 0.1
    h[2, 0, 2] = 0  # Station 2 has nobody to serve.
    h[:2, 0, 2] *= 100
    found = dfp.solve(dfp.Problem(h, 1.0, 0.1), "rzf-multicell", links=2)
    wanted = dfp.solve(dfp.Problem(h[:2, :, :2], 1.0, 0.1), "rzf-multicell")
    np.testing.assert_allclose(found.rates[:2], wanted.rates, rtol=1e-4)


@pytest.mark.parametrize("bad", [np.nan, 1e30])
def test_a_bad_number_on_a_dropped_link_is_a_breakdown_of_its_own_problem(bad):
    h = channels(batch=(2,), cells=3).astype(np.complex64)
    h[0, 0, 0, 1, 0, 0] = bad
    found = jax.jit(lambda h: dfp.solve(dfp.Problem(h, 1.0, 1.0), "rzf-multicell", links=1))(h)
    assert found.status.tolist() == [dfp.Status.BREAKDOWN, dfp.Status.OK]
    assert all(np.isfinite(x).all() for x in found[:3])


def test_links_thins_a_list_too():
    sparse, dense = both(listed())
    assert_same(*(dfp.solve(x, "rzf-multicell", links=2, **EXACT) for x in (sparse, dense)))


def test_as_many_links_as_stations_is_the_dense_solve():
    problem = dfp.Problem(channels(), 10.0, 1.0)
    wanted = dfp.solve(problem)
    with compilations() as compiled:
        for links in (2, 50):
            np.testing.assert_array_equal(dfp.solve(problem, links=links).rates, wanted.rates)
    assert not compiled


@pytest.mark.slow
def test_floors_are_met_on_the_whole_network_or_reported():
    problem = dfp.Problem(channels(batch=(8,), cells=CELLS, users=3, rx=1, tx=TX), 10.0, 1.0)
    found = dfp.solve(problem, links=2, min_rate=2.0)
    assert (found.status == dfp.Status.OK).all()
    assert dfp.rates(problem, found.beamformers).min() > 1.997
    plain = dfp.solve(problem, "wmmse", links=2, min_rate=2.0)
    missed = dfp.rates(problem, plain.beamformers).min((1, 2)) < 1.998
    assert missed.any()
    np.testing.assert_array_equal(plain.status == dfp.Status.MIN_RATE_UNMET, missed)


def ring(cells, seed, users=2):
    """Each user hears its own station, station 0, and another at random."""
    serving = np.arange(cells).repeat(users)
    other = (serving + np.random.default_rng(seed).integers(1, cells, len(serving))) % cells
    hub = np.where((serving == 0) | (other == 0), -1, 0)
    return np.stack([serving, hub, other], -1)


def test_drops_that_differ_in_who_hears_whom_share_a_program():
    h = normal(0, 12, 3, 1, 4)
    first = dfp.solve(dfp.Problem.from_links(h, ring(6, 0), 1.0, 0.1), "rzf-multicell")
    moved = ring(6, 1)
    moved[0] = [1, -1, -1]  # The largest cell grows too.
    with compilations() as compiled:
        second = dfp.solve(dfp.Problem.from_links(h, moved, 1.0, 0.1), "rzf-multicell")
    assert not compiled
    assert first.wsr != second.wsr


@pytest.mark.parametrize(
    ("method", "goal"),
    [
        ("deepfp-plus", {"max_streams": 3}),
        *(pytest.param(name, {}, marks=pytest.mark.slow) for name in METHODS[1:]),
    ],
)
def test_no_array_grows_faster_than_the_cells_even_if_all_hear_one_station(method, goal):
    def largest(cells):
        h = jax.ShapeDtypeStruct((2 * cells, 3, 2, 4), np.complex64)

        def solve(h):
            problem = dfp.Problem.from_links(h, ring(cells, 0), 1.0, 0.1, **conditions)
            return dfp.solve(problem, method, **goal)

        return max(sizes_in(jax.make_jaxpr(solve)(h).jaxpr))

    conditions = {} if method == "deepfp" else {"csi_error": 0.01, "antenna_power": 0.5}
    assert largest(2000) <= 10 * largest(200)


def sizes_in(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name != "stop_gradient":  # It computes nothing.
            yield from (getattr(x.aval, "size", 0) for x in equation.outvars)
    for inner in core.subjaxprs(jaxpr):
        yield from sizes_in(inner)


def test_inside_the_layers_nothing_has_the_size_of_the_dense_network():
    def solve(h):
        return dfp.solve(dfp.Problem(h, 1.0, 1.0), links=2)

    def loops(jaxpr):
        for equation in jaxpr.eqns:
            inner = core.jaxprs_in_params(equation.params)
            is_loop = equation.primitive.name in ("scan", "while")
            yield from inner if is_loop else (loop for x in inner for loop in loops(x))

    cells = 600
    jaxpr = jax.make_jaxpr(solve)(jax.ShapeDtypeStruct((cells, 2, cells, 2, 4), np.complex64)).jaxpr
    assert 0 < max(size for loop in loops(jaxpr) for size in sizes_in(loop)) < cells**2


@pytest.mark.parametrize("method", slow_except(METHODS, "rzf-multicell"))
@pytest.mark.parametrize("form", ["list", "dense"])
def test_under_jit_and_grad(method, form):
    h = listed(tx=12) if form == "list" else channels(cells=3, users=2, tx=12)
    options = {"iterations": 2} | ({} if form == "list" else {"links": 2})

    def total(h, power):
        if form == "list":
            problem = dfp.Problem.from_links(h, STATIONS, power, NOISE)
        else:
            problem = dfp.Problem(h, power, 0.5)
        return dfp.solve(problem, method, precision="double", **options).wsr

    with jax.enable_x64():
        value, slopes = jax.jit(jax.value_and_grad(total, (0, 1)))(h, 2.0)
    move = 1e-6 * normal(5, *h.shape)
    np.testing.assert_allclose(value, total(h, 2.0), rtol=1e-7)
    change = (total(h + move, 2.0 + 1e-6) - total(h - move, 2.0 - 1e-6)) / 2
    wanted = (np.asarray(slopes[0]) * move).real.sum() + 1e-6 * float(slopes[1])
    np.testing.assert_allclose(wanted, change, rtol=1e-3)


def test_a_list_passes_through_jit_and_vmap_and_its_stations_may_be_traced():
    problem = dfp.Problem.from_links(listed(batch=(2,)), STATIONS, POWER, 0.1)
    wanted = dfp.solve(problem, "rzf-multicell").rates

    def rates(problem):
        return dfp.solve(problem, "rzf-multicell").rates

    def of_one(h, stations):
        return rates(dfp.Problem.from_links(h, stations, POWER, 0.1))

    np.testing.assert_allclose(jax.jit(rates)(problem), wanted, rtol=1e-4)
    both_drops = jax.vmap(of_one)(listed(batch=(2,)), jnp.stack([STATIONS] * 2))
    np.testing.assert_allclose(both_drops, wanted, rtol=1e-4)
    with pytest.raises(dfp.InputError, match="one power for each"):
        jax.jit(lambda x: dfp.Problem.from_links(listed(), x, 1.0, 1.0))(STATIONS)


def test_the_limits_of_size_count_links():
    cells = 9000  # As a dense array, it is past both limits.
    h = np.ones((2 * cells, 3, 1, 2), np.complex64)
    found = dfp.solve(dfp.Problem.from_links(h, ring(cells, 0), 1.0, 1.0), "rzf-multicell")
    assert found.rates.shape == (2 * cells,)
    assert found.rates.min() > 0
    crowd = np.zeros((2 * cells, 3), int) + np.arange(3)
    with pytest.raises(dfp.InputError, match=r"up to 18000 users.*largest cell"):
        dfp.Problem.from_links(h, crowd, 1.0, 1.0)


def changed(index, value):
    stations = STATIONS.astype(type(value))
    stations[index] = value
    return {"stations": stations}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (changed((3, 2), 0), r"stations\[3\] holds 0 twice"),
        (changed((1, 1), 4), r"stations\[1, 1\] holds 4, and power .* 4 stations; .* 0 to 3"),
        (changed((1, 1), -2), r"stations\[1, 1\] holds -2.*-1 for no link"),
        (changed((0, 1), 0.5), "whole numbers"),
        (changed((0, 1), np.nan), "whole numbers"),
        ({"stations": STATIONS > 0}, "stations has type bool"),
        ({"stations": STATIONS.T}, r"stations has shape \(3, 7\); give \[..., user, link\]"),
        (
            {"stations": [STATIONS] * 3, "channels": listed(batch=(2,))},
            r"stations has shape \(3, 7, 3\)",
        ),
        ({"channels": listed()[0]}, r"\[..., user, link, rx, tx\]"),
        ({"channels": listed() * np.nan}, r"channels holds .* at index \(0, 0, 0, 0\)"),
        ({"noise": np.ones(4)}, r"noise has shape \(4,\).*a scalar or \(7,\)"),
        ({"csi_error": np.ones((7, 4))}, r"a scalar or \(7, 3\)"),
        ({"antenna_power": np.ones((5, TX))}, r"a scalar or \(4, 8\)"),
        ({"served_by": True}, "use Problem.from_users"),
    ],
)
def test_a_bad_list_is_refused_with_its_cause(change, message):
    usual = {"channels": listed(), "stations": STATIONS, "power": POWER, "noise": 1.0}
    with pytest.raises(dfp.InputError, match=message):
        dfp.Problem.from_links(**usual | change)


@pytest.mark.parametrize("kind", [float, np.int8, np.int64])
def test_stations_may_be_whole_numbers_of_any_type(kind):
    beams = normal(2, 7, TX, 2)
    pair = (
        dfp.Problem.from_links(listed(), x, 1.0, 1.0) for x in (STATIONS, STATIONS.astype(kind))
    )
    np.testing.assert_array_equal(*(dfp.rates(problem, beams) for problem in pair))


@pytest.mark.parametrize("method", sorted(set(dfp.methods()) - set(METHODS)))
def test_every_other_method_is_refused(method):
    sparse, dense = both(listed())
    for problem, options in ((sparse, {}), (dense, {"links": 2})):
        with pytest.raises(
            dfp.InputError, match="does not serve links; use the method deepfp-plus"
        ):
            dfp.solve(problem, method, **options)


def test_what_else_is_refused():
    sparse, dense = both(listed())
    for links in (0, 2.0, True, "8"):
        with pytest.raises(dfp.InputError, match=r"links is .* whole number"):
            dfp.solve(dense, links=links)
    with pytest.raises(dfp.InputError, match="joint transmission"):
        dfp.solve(dfp.Problem(channels(), 1.0, 1.0, served_by=True), links=1)
    with pytest.raises(dfp.InputError, match="a station with 3 users has max_streams 2"):
        dfp.solve(sparse, objective="max-min", max_streams=2)
    with pytest.raises(TypeError, match="link_stations"):
        dfp.Problem(channels(), 1.0, 1.0, link_stations=0)
    city = dfp.Problem.from_links(np.ones((1200, 3, 1, 2)), ring(600, 0), 1.0, 1.0)
    with pytest.raises(dfp.InputError, match="min-power ties all 1200 streams"):
        dfp.solve(city, objective="min-power", min_rate=0.1)


def test_a_start_without_a_beam_for_a_listed_user_warns():
    start = normal(3, 7, TX, 2) * (np.arange(7) % 2)[:, None, None]  # User 4 needs none.
    with pytest.warns(RuntimeWarning, match="zero beam for 3 of the users"):
        dfp.solve(both(listed())[0], "wmmse", init=start, max_rate=np.ones(7), **EXACT)


@pytest.mark.parametrize(
    ("louder", "options", "status"),
    [
        ({(0, 0): 1e7}, {}, dfp.Status.NEEDS_DOUBLE),
        ({(0, 0): 1e7}, {"links": 3}, dfp.Status.OK),
        ({(0, 0): 5e7}, {"links": 3}, dfp.Status.NEEDS_DOUBLE),
        ({(0, 0): 1e7, (1, 0): 1e7}, {"links": 3}, dfp.Status.NEEDS_DOUBLE),
        ({(0, 0): 1e9}, {"csi_error": 1e7}, dfp.Status.OK),
    ],
)
@pytest.mark.filterwarnings("ignore:.*single precision")
def test_the_host_and_the_program_choose_the_precision_alike(louder, options, status):
    h = np.full((CELLS, 3, CELLS, 1, 1), 1e-3)
    for (cell, user), gain in louder.items():
        h[cell, user, cell] = gain**0.5
    problem = dfp.Problem(h, 1.0, 1.0, csi_error=options.get("csi_error"))
    links = options.get("links")
    found = dfp.solve(problem, "fastfp", iterations=0, precision="single", links=links)
    (gain,) = forecast.peak_gains(Batch(problem, None), in_noise=True, links=links)
    assert found.status == status
    assert (gain > 1e6) == (status == dfp.Status.NEEDS_DOUBLE)


def test_the_command_line_takes_links_and_stores_it(cli, refusal, tmp_path):
    h, file, out = channels(cells=CELLS, users=3, tx=TX), tmp_path / "h.npy", tmp_path / "r.npz"
    np.save(file, h)
    flags = (file, "--layout", "cell user bs rx tx", "--power", 2, "--noise", 0.1, "--links", 2)
    cli("solve", *flags, "--method", "rzf-multicell", "--out", out)
    wanted = dfp.solve(dfp.Problem(h, 2.0, 0.1), "rzf-multicell", links=2)
    with np.load(out) as stored:
        np.testing.assert_allclose(stored["rates"], wanted.rates, rtol=1e-4)
        assert '"links": 2' in str(stored["settings"])
    assert "zf does not serve links" in refusal("solve", *flags, "--method", "zf")


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_stations_without_links_cost_nothing(traced):
    H = normal(0, 2, 4, 2, 1, 4).astype(np.complex64)
    near = np.array([[[0, 2], [2, -1], [1, 0], [2, 1]], [[1, 0], [0, 1], [-1, -1], [1, -1]]])
    numbers = np.array([[7, 1234, 5_000_000], [40, 4_000_000, 4_000_001]])
    far = np.where(near < 0, -1, np.take_along_axis(numbers[:, None], near, -1))
    powers, everywhere = np.array([[1.0, 5, 9], [2, 3, 4]]), np.zeros((2, 5_000_001), np.float32)
    np.put_along_axis(everywhere, numbers, powers, -1)

    def solve(problem):
        return dfp.solve(problem, "wmmse", iterations=3)

    for few, all_ in ((3.0, 3.0), (powers, everywhere)):
        problem = dfp.Problem.from_links(H, far, all_, 1.0)
        assert problem.solved_sizes.cells == 3 and problem.stations == 5_000_001
        found = (jax.jit(solve) if traced else solve)(problem)
        wanted = solve(dfp.Problem.from_links(H, near, few, 1.0))
        np.testing.assert_allclose(found.beamformers, wanted.beamformers, atol=1e-4)
        np.testing.assert_allclose(dfp.rates(problem, wanted.beamformers), wanted.rates, atol=1e-4)
