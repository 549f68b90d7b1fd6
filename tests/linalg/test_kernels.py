"""Every build of every kernel that this processor can run, against its fallback and NumPy."""

import contextlib
import functools
import re
import shutil
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads

from deepfp_jax import linalg
from deepfp_jax.algorithms.deepfp_plus import features
from deepfp_jax.linalg import factorisations, indexed
from deepfp_jax.linalg.native import library
from tests.support import ON_CPU, needs_cpu, normal

BUILDS = library.usable_builds() if ON_CPU else []
needs_kernels = pytest.mark.skipif(not BUILDS, reason="no kernels serve here")
KINDS = st.sampled_from([np.complex64, np.complex128])
SIZES = st.sampled_from([1, 2, 3, 4, 5, 7, 8, 9, 12, 13, 17, 25, 33, 49])
FLAVOURS = st.sampled_from(["plain", "zero", "rank one", "100 dB", "one loud row"])
SEEDS = st.integers(0, 99)


@contextlib.contextmanager
def using(build):
    if build:
        library.register(build)
    with mock.patch.object(library, "trusted", lambda: library.Choice(build)), jax.enable_x64():
        yield


def on_each_path(function, *arrays, is_entrywise=False):
    """The fallback's results, and then each build's. A product entry by entry is left to XLA."""
    found = []
    for build in (None, *BUILDS):
        with using(build):
            lowered = jax.jit(lambda *arrays: function(*arrays)).lower(*arrays)
            assert ("custom_call @deepfp_" in lowered.as_text()) == bool(build and not is_entrywise)
            found.append(jax.tree.map(np.asarray, lowered.compile()(*arrays)))
    return found


def matrices(seed, flavour, kind, *shape):
    x = normal(seed, *shape)
    if flavour == "rank one":
        x = x[..., :1] * x[..., :1, :]
    if flavour == "one loud row":
        x[..., -1, :] *= 1e5
    x = x * {"zero": 0, "100 dB": 1e5}.get(flavour, 1)
    return (x if np.dtype(kind).kind == "c" else x.real).astype(kind)


def assert_within_rounding(found, wanted, scale, steps=16):
    """`scale` is the size of what was summed, against which errors of rounding count."""
    assert found.shape == wanted.shape
    assert (abs(found - wanted) <= steps * np.finfo(found.dtype).eps * scale).all()


def adjoint(x):
    return x.conj().mT


@needs_cpu
@pytest.mark.skipif(not shutil.which("g++"), reason="no compiler")
def test_an_install_with_a_compiler_has_kernels():
    assert BUILDS[:1] == ["portable"]


FORMULAS = {
    "m k, k n -> m n": "...mk,...kn->...mn",
    "m k, conj(n k) -> m n": "...mk,...nk->...mn",
    "conj(k m), k n -> m n": "...km,...kn->...mn",
    "conj(k m), conj(n k) -> n m": "...km,...nk->...nm",
    "m b k, conj(b n k) -> m b n": "...mbk,...bnk->...mbn",
    "conj(j k b m), j b k n -> b m n": "...jkbm,...jbkn->...bmn",
    "m k, b k n -> m b n": "...mk,...bkn->...mbn",
    "m b, n b -> m n b": "...mb,...nb->...mnb",
    "k, k n -> n": "...k,...kn->...n",
}


@settings(max_examples=60)
@given(
    st.sampled_from(list(FORMULAS)),
    st.tuples(SIZES, SIZES, SIZES),
    st.sampled_from([np.complex64, np.complex128, np.float32, np.float64]),
    st.sampled_from([((), ()), ((2,), (2,)), ((3, 1), (2,)), ((), (2,))]),
    FLAVOURS,
    SEEDS,
)
def test_contract(formula, sizes, kind, leading, flavour, seed):
    lengths = dict(zip("mnk", sizes, strict=True)) | {"b": 3, "j": 2}
    names = FORMULAS[formula].replace("...", "").split("->")[0].split(",")
    a, b = (
        matrices(seed + n, flavour, kind, 1, *front, *(lengths[x] for x in axes))[0]
        for n, (front, axes) in enumerate(zip(leading, names, strict=True))
    )
    conjugated = ["conj" in part for part in formula.split(",")]
    exact = [
        (x.conj() if conj else x).astype(np.result_type(kind, float))
        for x, conj in zip((a, b), conjugated, strict=True)
    ]
    wanted, scale = (np.einsum(FORMULAS[formula], *each) for each in (exact, map(abs, exact)))
    kept = set(names[0]) & set(FORMULAS[formula].split("->")[1])
    is_entrywise = all(lengths[x] == 1 or x in kept for x in names[1])
    product = functools.partial(linalg.contract, formula)
    for found in on_each_path(product, a, b, is_entrywise=is_entrywise):
        assert found.dtype == kind
        assert_within_rounding(found, wanted, scale)


@given(SIZES, SIZES, KINDS, FLAVOURS, SEEDS)
def test_grams_are_hermitian_products(m, n, kind, flavour, seed):
    x = matrices(seed, flavour, kind, 2, m, n)
    for results in on_each_path(
        lambda x: (linalg.gram(x), linalg.row_gram(x)), x, is_entrywise=m == n == 1
    ):
        for found, y in zip(results, (x.astype(complex), adjoint(x).astype(complex)), strict=True):
            assert_within_rounding(found, adjoint(y) @ y, abs(y).mT @ abs(y))


@given(
    SIZES,
    SIZES,
    st.sampled_from([np.complex64, np.float64]),
    FLAVOURS,
    st.sampled_from([-1, (1, 2)]),
)
def test_inner(m, n, kind, flavour, axis):
    a, b = (matrices(seed, flavour, kind, 3, m, n) for seed in (0, 1))
    for found in on_each_path(lambda a, b: linalg.inner(a, b, axis), a, b):
        assert_within_rounding(
            found, (a.astype(complex).conj() * b).real.sum(axis), abs(a * b).sum(axis)
        )


PICKING = indexed.Picking(("e", "f"), "g", 3)
INDEXED = [
    "e f m k, conj(g n k) -> e m f n",
    "conj(g k n), e f m k -> e f m n",
    "e m f k, g k n -> e m n",
    "conj(e f k m), e f k n -> g m n",
    "e m f n, e m -> g n",
]


def indexed_case(formula, sizes, kind, leading, seed):
    """Factors, an index with some -1, and the same product by `einsum` with a one-hot array."""
    lengths = dict(zip("mnke", sizes, strict=True)) | {"f": 2, "g": 3}
    parts = [x.replace("conj(", "").strip(") ") for x in re.split(",|->", formula)]
    of_a, of_b, of_c = (x.replace(" ", "") for x in parts)
    a, b = (
        matrices(seed + n, "plain", kind, *leading, *map(lengths.get, axes))
        for n, axes in enumerate((of_a, of_b))
    )
    index = np.random.default_rng(seed).integers(-1, 2 + seed % 2, (*leading, sizes[3], 2))

    def einsum(a, b, xp=np):
        pairs = zip((a, b), formula.split(","), strict=True)
        factors = (x.conj() if "conj" in part else x for x, part in pairs)
        picks = (index[..., None] == np.arange(3)).astype(float)
        return xp.einsum(f"...{of_a},...{of_b},...efg->...{of_c}", *factors, picks)

    return a, b, index, einsum


@given(
    st.sampled_from(INDEXED),
    st.tuples(SIZES, SIZES, SIZES, SIZES),
    st.sampled_from([np.complex64, np.complex128, np.float32, np.float64]),
    st.sampled_from([(), (2,)]),
    SEEDS,
)
def test_indexed_product(formula, sizes, kind, leading, seed):
    a, b, index, einsum = indexed_case(formula, sizes, kind, leading, seed)
    wanted = einsum(*(x.astype(np.result_type(kind, float)) for x in (a, b)))
    for found in on_each_path(lambda *x: indexed.contract(formula, *x, PICKING), a, b, index):
        assert found.dtype == kind
        assert_within_rounding(found, wanted, einsum(abs(a), abs(b)), 32)


@pytest.mark.parametrize("formula", INDEXED)
def test_the_derivatives_of_an_indexed_product_are_einsums(formula):
    a, b, index, einsum = indexed_case(formula, (3, 5, 4, 6), np.complex128, (2,), 1)

    def both_ways(product):
        x, y = jnp.asarray(a), jnp.asarray(b)
        c, back = jax.vjp(product, x, y)
        return back(c**2), jax.jvp(product, (x, y), (x**2, y**2))[1]

    def ours(a, b, index):
        return jax.vmap(lambda *x: indexed.contract(formula, *x, PICKING))(a, b, index)

    with using(None):
        wanted = jax.tree.leaves(both_ways(lambda a, b: einsum(a, b, jnp)))
    for found in on_each_path(lambda x: both_ways(lambda a, b: ours(a, b, x)), index):
        for each in zip(jax.tree.leaves(found), wanted, strict=True):
            np.testing.assert_allclose(*each, atol=1e-8)


@given(st.integers(1, 6), st.integers(1, 5), SIZES, SIZES, KINDS, st.booleans(), SEEDS)
def test_gram_of_products(m, k, n, rows, kind, by_column, seed):
    a, b = (matrices(seed + x, "plain", kind, rows, 3, *y) for x, y in enumerate(((m, k), (k, n))))
    index = np.random.default_rng(seed).integers(-1, 2, (rows, 3))  # The last group is empty.
    picks = (np.indices(index.shape)[1] if by_column else index)[..., None] == np.arange(3)
    wanted, scale = (
        np.einsum("rcmi,rcmj,rcg->gij", x.conj(), x, picks, optimize=True)
        for x in (a.astype(complex) @ b, abs(a) @ abs(b))
    )
    arrays = (a, b) if by_column else (a, b, index)
    gram = functools.partial(indexed.gram_of_products, groups=3)
    for found in on_each_path(gram, *arrays, is_entrywise=by_column and m * k * n * rows == 1):
        assert_within_rounding(found, wanted, scale, 32)


def test_a_group_that_holds_nearly_every_entry_is_shared_between_threads():
    index = np.where(np.arange(6000) % 100, 0, np.arange(6000) % 3).reshape(3000, 2)
    x, picked = normal(0, 3000, 2, 2, 33), normal(1, 3, 5, 33)

    def products(x, picked, index):
        heard = indexed.contract(INDEXED[0], x, picked, index, PICKING)
        back = indexed.contract(INDEXED[3], x, x, index, PICKING)
        return heard, back, indexed.gram_of_products(x[..., :2], x, index, 3)

    fallback, *builds = on_each_path(products, x, picked, index)
    for found in builds:
        for ours, wanted in zip(found, fallback, strict=True):
            assert_within_rounding(ours, wanted, abs(wanted).max(), 1000)


def test_the_quick_logarithms_agree_with_numpys():
    x = np.concatenate([[0], np.logspace(-12, 12, 200)]).astype(np.float32)
    for values in (x, -x[x < 0.9999]):
        np.testing.assert_allclose(linalg.log1p(values), np.log1p(values.astype(float)), rtol=2e-5)
    for values in (x, -x):
        np.testing.assert_allclose(features.arcsinh(values), np.arcsinh(values), 1e-6, 2e-7)
    assert jax.grad(features.arcsinh)(0.0) == jax.grad(linalg.log1p)(0.0) == 1


@given(st.integers(1, 6), SIZES, KINDS, FLAVOURS, SEEDS)
def test_root(n, columns, kind, flavour, seed):
    x = matrices(seed, flavour, kind, 3, n, columns)
    whole = np.concatenate([np.broadcast_to(np.eye(n), (3, n, n)), x.astype(complex)], -1)
    upper = np.linalg.qr(adjoint(whole), "r")
    wanted = adjoint(upper * np.sign(np.diagonal(upper, 0, 1, 2).real)[..., None])
    rows = np.linalg.norm(whole, axis=-1, keepdims=True)
    for lower, inverse, excess in on_each_path(linalg.root_of_identity_plus_gram, x):
        # Each row is as exact as the rows above allow, and never as poor as their squares would.
        assert_within_rounding(
            lower, wanted, rows * (rows.max(1, keepdims=True) if flavour != "plain" else 4)
        )
        assert_within_rounding(lower @ adjoint(lower), whole @ adjoint(whole), rows * rows.mT)
        assert_within_rounding(inverse @ lower, np.eye(n) + 0 * wanted, abs(inverse) @ abs(lower))
        squares = np.diagonal(lower, 0, 1, 2).real ** 2
        assert_within_rounding(excess + 1, squares, squares)


@given(SIZES, SIZES, SIZES, KINDS, FLAVOURS, st.booleans(), SEEDS)
def test_divide(rows, n, rank, kind, flavour, diagonal, seed):
    factor = matrices(seed, flavour, complex, 2, rank, n)
    matrix, b = (adjoint(factor) @ factor).astype(kind), matrices(seed, "plain", kind, 2, rows, n)
    size = np.trace(matrix.real, 0, 1, 2)[:, None] + 1
    shift = (size * (1e-3 + 1e-3 * np.arange(n if diagonal else 1))).astype(b.real.dtype)
    shifted = matrix.astype(complex) + shift[:, None] * np.eye(n)
    for found in on_each_path(lambda *x: factorisations.divide_by_powers(*x, 2), b, matrix, shift):
        for solution, given_ in ((found[:, 0], b), (found[:, 1], found[:, 0])):
            scale = abs(solution).sum(-1, keepdims=True) * size[..., None]
            assert_within_rounding((solution @ shifted).astype(kind), given_, scale)


@pytest.mark.parametrize("flavour", ["zero", "rank one", "100 dB"])
def test_a_singular_matrix_with_no_shift_gives_finite_answers(flavour):
    factor = matrices(0, flavour, np.complex64, 4, 3, 21)

    def solve(x):
        return factorisations.divide_by_shifted(x, linalg.gram(x), jnp.zeros(4, np.float32))

    for found in on_each_path(solve, factor):
        assert_within_rounding(found @ adjoint(factor) @ factor, factor, abs(factor).max(), 1e4)


def everything(x):
    square = linalg.gram(x)
    quotient = factorisations.divide_by_shifted(x, square, linalg.energy(x, (1, 2)))
    return square, quotient, *linalg.root_of_identity_plus_gram(x[:, :3]), linalg.energy(x, -1)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_number_spoils_its_own_matrix_and_no_other(bad):
    clean = matrices(0, "plain", np.complex64, 3, 5, 7)
    spoiled = clean.copy()
    spoiled[1, 0, 6] = bad
    for good, found in zip(*(on_each_path(everything, x) for x in (clean, spoiled)), strict=True):
        for before, after in zip(good, found, strict=True):
            assert not np.isfinite(after[1]).all()
            np.testing.assert_array_equal(after[::2], before[::2])


@pytest.mark.parametrize("shape", [(1, 3, 1100), (2, 70_000, 5), (9, 150, 130)])
def test_sizes_past_the_stack_and_the_cache_and_shared_between_threads(shape):
    x = matrices(0, "plain", np.complex128, *shape)
    fallback, *builds = on_each_path(everything, x)
    for found in builds:
        for ours, wanted in zip(found, fallback, strict=True):
            assert_within_rounding(ours, wanted, abs(wanted).max(), 1000)


def test_threads_change_no_bit():
    x = matrices(0, "plain", np.complex64, 9, 150, 130)
    program = jax.jit(everything)
    first = jax.device_get(program(x))
    for _ in range(20):
        jax.tree.map(np.testing.assert_array_equal, program(x), first)


def test_vmap_over_any_axis_and_either_factor():
    a, b = normal(0, 4, 3, 5), normal(1, 5, 6, 2)
    over_both = jax.vmap(jax.vmap(linalg.matmul, (1, None)), (None, 2))
    for found in on_each_path(over_both, a, b):
        np.testing.assert_allclose(found, np.einsum("mik,knj->jimn", a, b), atol=1e-12)
    x = normal(2, 2, 3, 4, 5)
    for found in on_each_path(jax.vmap(everything, 2), x):
        for ours, wanted in zip(found, on_each_path(everything, x[:, :, 1])[0], strict=True):
            np.testing.assert_allclose(ours[1], wanted, atol=1e-12)


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_derivatives_of_a_product_are_einsums_and_run_in_the_kernel(formula):
    lengths = {"m": 3, "n": 5, "k": 4, "b": 2, "j": 1}
    of_a, of_b = FORMULAS[formula].replace("...", "").split("->")[0].split(",")
    a, b = normal(0, 3, 1, *map(lengths.get, of_a)), normal(1, 2, *map(lengths.get, of_b))

    def einsum(*factors):
        pairs = zip(factors, formula.split(","), strict=True)
        return jnp.einsum(FORMULAS[formula], *(x.conj() if "conj" in y else x for x, y in pairs))

    def derivatives(product):
        def both_ways(a, b):
            c, back = jax.vjp(product, a, b)
            return back(c**2), jax.jvp(product, (a, b), (a**2, b**2))[1]

        return both_ways

    ours = derivatives(lambda a, b: linalg.contract(formula, a, b))
    with using(BUILDS[-1] if BUILDS else None):
        assert ("dot_general" in jax.jit(ours).lower(a, b).as_text()) <= (not BUILDS)
        found, wanted = (jax.tree.leaves(jax.jit(f)(a, b)) for f in (ours, derivatives(einsum)))
    for each in zip(found, wanted, strict=True):
        np.testing.assert_allclose(*each, atol=1e-9)


def test_first_and_second_derivatives_match_finite_differences():
    with jax.enable_x64():
        check_grads(jax.jit(everything), (normal(0, 2, 3, 4),), 2, ("rev",), eps=1e-6)


@needs_kernels
def test_sharded_and_exported_programs_give_the_same():
    x = normal(0, 4, 3, 5)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("n",))
    split = jax.sharding.PartitionSpec("n")

    def products(x):
        return linalg.root_of_identity_plus_gram(linalg.gram(x)).inverse

    with using(BUILDS[-1]):
        wanted = jax.jit(products)(x)
        by_hand = jax.jit(jax.shard_map(products, mesh=mesh, in_specs=split, out_specs=split))
        assert "custom_call @deepfp_" in by_hand.lower(x).as_text()
        placed = jax.device_put(x, jax.sharding.NamedSharding(mesh, split))
        by_xla = jax.jit(products)(placed)
        assert not by_xla.sharding.is_fully_replicated
        exported = jax.export.export(jax.jit(products))(x)
        assert "custom_call" not in exported.mlir_module()
        for found in (by_hand(x), by_xla, exported.call(x)):
            np.testing.assert_allclose(found, wanted, atol=1e-12)


@linalg.full_precision
def test_a_factor_that_all_devices_share_gets_the_sum_of_their_gradients():
    x, shared = normal(0, 4, 3, 5), normal(1, 5, 2)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("n",))
    split, whole = jax.sharding.PartitionSpec("n"), jax.sharding.PartitionSpec()
    by_hand = jax.shard_map(linalg.matmul, mesh=mesh, in_specs=(split, whole), out_specs=split)
    found, wanted = (
        jax.jit(jax.grad(lambda x, w, f=f: (abs(f(x, w)) ** 2).sum(), (0, 1)))(x, shared)
        for f in (by_hand, jnp.matmul)
    )
    for each in zip(found, wanted, strict=True):
        np.testing.assert_allclose(*each, rtol=1e-4)


def test_a_formula_or_shapes_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="at least two"):
        linalg.contract("m k, j n -> m n", jnp.ones((2, 2)), jnp.ones((2, 2)))
    with pytest.raises(TypeError, match="do not fit"):
        linalg.contract("m k, k n -> m n", jnp.ones((2, 3), "f"), jnp.ones((2, 3), "f"))
