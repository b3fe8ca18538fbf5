"""Other ways to simulate a case, in float64. Each returns a function that runs it once."""

import ctypes
from concurrent.futures import ThreadPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import sdeint
from cases import B, H

from stratoman.compiler import jit, noise
from stratoman.compiler.ir import Function

jax.config.update("jax_enable_x64", True)


def with_diffrax(
    case, n_steps, solver=None, dt=None, n_paths=None, levy_area=diffrax.BrownianIncrement
):
    """jit and vmap, with the cheapest Brownian path that diffrax has."""
    dt, shape = dt or case.dt, case.x0.shape

    def drift(t, x, _):
        return case.drift(jnp, x.reshape(shape)).ravel()

    def noises(t, x, _):
        columns = [g.ravel() for g in case.noises(jnp, x.reshape(shape))]
        return columns[0] if case.n_noises == 1 else jnp.stack(columns, axis=1)

    def one_path(key):
        path = diffrax.UnsafeBrownianPath(
            () if case.n_noises == 1 else (case.n_noises,), key, levy_area=levy_area
        )
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(noises, path))
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": n_steps + 1}
        return diffrax.diffeqsolve(
            terms, solver or diffrax.Heun(), 0, n_steps * dt, dt, case.x0.ravel(), **options
        ).ys[0]

    solve, keys = (
        jax.jit(jax.vmap(one_path)),
        jax.random.split(jax.random.key(0), n_paths or case.n_paths),
    )
    return lambda: np.asarray(solve(keys))


def with_jax(case, n_steps):
    """Heun in a hand-written `lax.scan`."""

    @jax.vmap
    def increment(x, dw):
        return case.drift(jnp, x) * case.dt + sum(
            g * w for g, w in zip(case.noises(jnp, x), dw, strict=True)
        )

    def step(x, key):
        dw = jax.random.normal(key, (case.n_paths, case.n_noises)) * np.sqrt(case.dt)
        first = increment(x, dw)
        return x + (first + increment(x + first, dw)) / 2, None

    start = jnp.broadcast_to(case.x0, (case.n_paths, *case.x0.shape))
    solve = jax.jit(
        lambda: jax.lax.scan(step, start, jax.random.split(jax.random.key(0), n_steps))[0]
    )
    return lambda: np.asarray(solve())


def with_numpy(case, n_steps):
    """Algorithm A for the LLG case in closed form, with one array for each coordinate."""
    assert (*H, *B) == (0, 0, 1, 0, 1, 1)

    def run():
        rng, (x, y, z) = np.random.default_rng(0), np.repeat(case.x0[:, None], case.n_paths, axis=1)
        for _ in range(n_steps):
            b = rng.standard_normal(case.n_paths) * (np.sqrt(case.dt) / 2)
            c = b + case.dt / 2
            px, py, pz = b * z - c * y, c * x, -b * x
            f = 2 / (1 + b * b + c * c)
            x, y, z = x + f * (px + b * pz - c * py), y + f * (py + c * px), z + f * (pz - b * px)
        return np.c_[x, y, z]

    return run


def with_sdeint(case, n_steps):
    """One path, which is all that sdeint takes."""
    shape = case.x0.shape
    drift = lambda x, t: case.drift(np, x.reshape(shape)).ravel()
    noises = lambda x, t: np.reshape(case.noises(np, x.reshape(shape)), (case.n_noises, -1)).T
    return lambda: sdeint.stratHeun(
        drift, noises, case.x0.ravel(), case.dt * np.arange(n_steps + 1)
    )


def noise_alone(case, n_steps, threads=2):
    """stratoman's own generator in a bare loop: the floor under its time."""
    f = Function(16, "ptr %fill, ptr %out, ptr %paths, i64 %tiles")
    with f.loop(0, "%tiles") as tile:
        f.write(
            f"call void %fill(ptr %out, ptr %paths, i64 {tile}, i64 {noise.TILE}, i64 "
            f"{case.n_noises}, i64 1)"
        )
    loop = jit.load(f.source(), [ctypes.c_void_p] * 3 + [ctypes.c_uint64])
    fill, tiles = (
        noise.generator("gaussian", 16),
        case.n_paths * n_steps // (16 * noise.TILE * threads),
    )

    def share(_):
        room, paths = np.empty(noise.TILE * case.n_noises * 16 + 8), np.arange(16)
        loop.function(
            fill.address, room.ctypes.data + -room.ctypes.data % 64, paths.ctypes.data, tiles
        )

    def run():
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(share, range(threads)))

    return run
