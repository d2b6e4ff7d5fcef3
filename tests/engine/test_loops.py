"""A function that is written out entry by entry, or compiled as one kernel, gives what it gave before."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from surveys import survey

import jaxeco as je
from jaxeco.engine.batch import jobs
from jaxeco.engine.optimise import multistart
from jaxeco.engine.problem.loops import loop_for
from jaxeco.engine.runtime import xla
from jaxeco.engine.runtime.compiling import can_fuse, compiled
from jaxeco.numerics.precision import float64

RNG = np.random.default_rng(0)
UNITS = {"a": RNG.normal(size=(2, 3, 40)), "flag": RNG.random((3, 40)) < 0.5, "same": RNG.normal(size=(3, 1))}
OF_ONE_UNIT = {
    "products": lambda a, flag, same, z: (a @ z) @ a @ jnp.outer(same, z) + jnp.einsum("ij,ik->ijk", a, a).sum((0, 1)),
    "reductions": lambda a, flag, same, z: a.max(axis=0) * flag.any() + a.prod(axis=0) - a.min() * flag.all(),
    "arranging": lambda a, flag, same, z: jnp.pad(jnp.concatenate([a.T[::2], jnp.stack([z, same], axis=1)]), (1, 2)),
    "choices": lambda a, flag, same, z: jnp.where(flag & (a > 0), jnp.clip(a, -0.5, 0.5), jnp.arange(3) * flag),
    "known zeros": lambda a, flag, same, z: np.eye(3)[:2] @ z + 0 / (1 + a[:, 0] ** 2) - jnp.split(a[0], [1])[1],
    "a Hessian": lambda a, flag, same, z: jax.hessian(lambda z: jnp.log(jax.nn.sigmoid(a @ z) + jnp.exp(z[0])).sum())(
        z
    ),
}
needs_fusing = pytest.mark.skipif(not can_fuse(), reason="this version of JAX has no single kernels")


def over_units(of_one):
    def total(units, z):
        same = units["same"][:, 0]
        return jax.vmap(lambda a, flag: of_one(a, flag, same, z), -1)(units["a"], units["flag"]).sum(axis=0)

    return total


@pytest.mark.parametrize("is_old", [True, False], ids=["summed at once", "stored first"])
@pytest.mark.parametrize("name", OF_ONE_UNIT)
def test_a_loop_gives_the_sum_over_units(name, is_old, monkeypatch):
    monkeypatch.setattr(xla, "HAS_OLD_GENERATOR", is_old)
    total, z = over_units(OF_ONE_UNIT[name]), RNG.normal(size=3)
    with float64():
        (found,) = jax.jit(loop_for(total, UNITS, z).sums)(UNITS, z)
        np.testing.assert_allclose(found, jax.jit(total)(UNITS, z), rtol=1e-12, atol=1e-12)


def test_a_loop_over_many_units_stores_no_terms(monkeypatch):
    monkeypatch.setattr(xla, "HAS_OLD_GENERATOR", False)
    many, z = jax.tree.map(lambda a: np.tile(a, 500) if a.shape[-1] > 1 else a, UNITS), np.ones(3)
    with float64():
        loop = loop_for(over_units(OF_ONE_UNIT["a Hessian"]), UNITS, z)
        assert [str(jax.make_jaxpr(loop.sums)(units, z)).count(" reduce[") for units in (UNITS, many)] == [2, 1]


@pytest.mark.parametrize("version", [(0, 7, 2), (0, 9, 2), (0, 12, 3), (1, 0, 0)])
def test_a_version_of_jax_that_has_not_been_tried_gets_no_options(version, monkeypatch):
    monkeypatch.setattr(xla, "_VERSION", version)
    assert xla.options(brief=True, short_sums=True) is None and not can_fuse()


@pytest.mark.parametrize(
    "of_one",
    [
        lambda a, flag, same, z: jnp.sort(z),
        lambda a, flag, same, z: z[flag.sum()],
        lambda a, flag, same, z: jax.lax.fori_loop(0, 3, lambda _, x: x * x, z),
        lambda a, flag, same, z: jnp.exp(a[0, 0] * np.arange(1000) + z[0]).sum(),
        lambda a, flag, same, z: jnp.broadcast_to(z[0], 1200).sum(),
    ],
    ids=["a sort", "an index", "a loop", "too many terms", "too long a chain"],
)
def test_what_cannot_be_written_out_has_no_loop(of_one):
    with float64():
        assert loop_for(over_units(of_one), UNITS, np.ones(3)) is None


@needs_fusing
@pytest.mark.parametrize("unread", [np.ones(2), np.ones(0)])
def test_one_kernel_may_have_arguments_that_it_never_reads(unread):
    program = compiled(static=("fused",))(lambda x, unread, fused: jax.lax.fori_loop(0, 3, lambda _, x: x @ x, x))
    with float64():
        np.testing.assert_allclose(program(2 * np.eye(40), unread, fused=True), 256 * np.eye(40))


@needs_fusing
def test_a_program_that_cannot_be_one_kernel_is_compiled_as_usual():
    program = compiled(static=("fused",))(lambda x, fused: jax.lax.fori_loop(0, 3, lambda _, x: jnp.sort(-x), x))
    np.testing.assert_array_equal(program(np.array([2.0, 1, 3]), fused=True), [-3, -2, -1])


def spied(monkeypatch, module, name):
    """For each call of a program, whether it was compiled as one kernel."""
    calls, program = [], getattr(module, name)

    def call(*arguments, **keywords):
        calls.append('inlineable="false"' in program.executable(*arguments, **keywords).as_text())
        return program(*arguments, **keywords)

    monkeypatch.setattr(module, name, call)
    return calls


@needs_fusing
def test_a_fused_search_of_sparse_species_agrees_with_the_usual_one(monkeypatch):
    table = pd.concat([survey(sites=40, seed=seed).assign(species=seed) for seed in range(50)])
    fused = [spied(monkeypatch, multistart, name) for name in ("newton_runs", "bfgs_runs")]
    monkeypatch.setattr(multistart, "_TINY_SIZE", 0)
    with warnings.catch_warnings(action="ignore", category=je.FitWarning):
        fits = je.Occupancy.fit_by(table, "species", psi="x + y", p="w")
        assert list(map(set, fused)) == [{True}, {True}] and set(fits.status) == {"converged", "boundary"}
        monkeypatch.setattr(multistart, "can_fuse", lambda: False)
        usual = je.Occupancy.fit_by(table, "species", psi="x + y", p="w")
    pd.testing.assert_series_equal(fits.status, usual.status)
    np.testing.assert_allclose(fits.loglik, usual.loglik, atol=1e-6)
    np.testing.assert_allclose(fits.se[fits.status == "converged"], usual.se[fits.status == "converged"], rtol=1e-4)


@needs_fusing
@pytest.mark.parametrize("kind", ["parametric", "nonparametric"])
def test_a_fused_bootstrap_agrees_with_the_vmapped_one(kind, monkeypatch):
    fit, calls = je.Occupancy(survey(), psi="x", p="w").fit(), spied(monkeypatch, jobs, "refit_in_turn")
    fused = fit.bootstrap(40, kind)
    monkeypatch.setattr(jobs, "can_fuse", lambda: False)
    usual = fit.bootstrap(40, kind)
    assert set(calls) == {True} and set(fused.status) == {"converged"}
    for what in ("params", "se", "loglik"):
        np.testing.assert_allclose(getattr(fused, what), getattr(usual, what), rtol=1e-7)
