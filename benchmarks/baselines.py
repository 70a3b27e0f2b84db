"""The same work in textbook JAX, NumPy, Numba and C. Each records the error at jaxiv's checkpoints."""

import ctypes
import math
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from work import CORES, on_all_cores


def _update(work, state, normals, rate, theta_star, loading):
    """One step, for one stream or for any leading axes of them. NumPy and JAX share it."""
    theta, gamma, u, v = state
    d_x, d_z = work.d_x, work.d_z
    if work.algorithm == "tosg":
        mean = normals[..., :d_x] @ loading
        x, x2 = (mean + 2**0.5 * normals[..., k * d_x : (k + 1) * d_x] for k in (1, 2))
        y = x @ theta_star + 0.5**0.5 * normals[..., d_x] + 1.5**0.5 * normals[..., -1]
        return theta - rate * ((x * theta).sum(-1) - y)[..., None] * x2, gamma, u, v

    def times(vector, matrix):
        return (vector[..., None, :] @ matrix)[..., 0, :]

    def outer(a, b):
        return a[..., :, None] * b[..., None, :]

    def absorb(inverse, w):
        before = times(w, inverse)
        gain = before / (1 + (before * w).sum(-1))[..., None]
        return gain, inverse - outer(gain, before)

    z, e = normals[..., :d_z], 0.5 * normals[..., d_z:-1]
    x = z @ loading + e
    x_hat = times(z, gamma)
    residual = (x_hat * theta).sum(-1) - (x @ theta_star + e[..., 0] + 0.5 * normals[..., -1])
    if work.algorithm == "otsg":
        return theta - (rate * residual)[..., None] * x_hat, gamma - outer(z, rate * (x_hat - x)), u, v
    (first, u), (second, v) = absorb(u, x_hat), absorb(v, z)
    return theta - residual[..., None] * first, gamma - outer(second, x_hat - x), u, v


def _start(xp, work):
    gamma = None if work.algorithm == "tosg" else xp.zeros((work.d_z, work.d_x), work.dtype)
    inverses = [
        10 * xp.eye(d, dtype=work.dtype) if work.algorithm == "o2sls" else None for d in (work.d_x, work.d_z)
    ]
    return xp.zeros(work.d_x, work.dtype), gamma, *inverses


def _slots(work):
    return 3 * work.d_x + 1 if work.algorithm == "tosg" else work.d_z + work.d_x + 1


def textbook(work, threads=False):
    """`jax.random.normal` inside `lax.scan`, under `vmap`; with `threads`, one call for each core."""
    import jax
    import jax.numpy as jnp

    def stream(key, rates, theta_star, loading):
        def step(t, state):
            normals = jax.random.normal(jax.random.fold_in(key, t), (_slots(work),), work.dtype)
            return _update(work, state, normals, rates[t], theta_star, loading)

        def until(state, bounds):
            state = jax.lax.fori_loop(*bounds, step, state)
            return state, ((state[0] - theta_star) ** 2).sum()

        return jax.lax.scan(until, _start(jnp, work), (np.append(0, work.stops[:-1]), work.stops))[1]

    compiled = jax.jit(jax.vmap(stream, (0, None, None, None)))
    keys, arguments = (
        jax.random.split(jax.random.key(0), work.trials),
        (work.rates, work.truth()[0], work.loading()),
    )

    def share(first, last):
        with jax.enable_x64(work.dtype == "float64"):
            return np.asarray(compiled(keys[first:last], *arguments))

    return lambda: np.concatenate(on_all_cores(share, work) if threads else [share(0, work.trials)])[
        :, -1
    ].mean()


def threaded_textbook(work):
    return textbook(work, threads=True)


def numpy(work):
    theta_star, loading, rates, stops = work.truth()[0], work.loading(), work.rates, set(work.stops.tolist())

    def share(first, last):
        generator, errors = np.random.default_rng(first), []
        state = [a if a is None else np.repeat(a[None], last - first, 0) for a in _start(np, work)]
        for t, rate in enumerate(rates, 1):
            normals = generator.standard_normal((last - first, _slots(work)), work.dtype)
            state = _update(work, state, normals, rate, theta_star, loading)
            if t in stops:
                errors.append(((state[0] - theta_star) ** 2).sum(1))
        return errors[-1]

    return lambda: np.concatenate(on_all_cores(share, work)).mean()


def numba(work):
    """Dimensions and the algorithm are compile-time constants, and the points of a sweep share each draw."""
    from numba import njit

    d_x, d_z, points, real = work.d_x, work.d_z, work.points, np.dtype(work.dtype).type
    two_sample, online = work.algorithm == "tosg", work.algorithm == "o2sls"
    drawn = d_x if two_sample else d_z

    @njit(fastmath=True, inline="always")
    def absorb(inverse, w, gain, d):
        gain[:] = 0
        for i in range(d):
            for j in range(d):
                gain[j] += w[i] * inverse[i, j]
        total = real(1)
        for i in range(d):
            total += gain[i] * w[i]
        shrink = real(1) / total
        for i in range(d):
            scaled = gain[i] * shrink
            for j in range(d):
                inverse[i, j] -= scaled * gain[j]
        return shrink

    @njit(fastmath=True, nogil=True, error_model="numpy")
    def streams(generator, count, stops, rates, scales, theta_star, loading):
        errors = np.empty((count, len(stops), points), real)
        z, second = np.empty(drawn, real), np.empty(d_z, real)
        x, w, first = np.empty(d_x, real), np.empty(d_x, real), np.empty(d_x, real)
        for trial in range(count):
            theta, gamma = np.zeros((points, d_x), real), np.zeros((points, d_z, d_x), real)
            u, v, k = np.eye(d_x, dtype=real) * real(10), np.eye(d_z, dtype=real) * real(10), 0
            for t in range(len(rates)):
                for i in range(drawn):
                    z[i] = generator.standard_normal()
                for j in range(d_x):
                    x[j] = 0
                for i in range(drawn):
                    for j in range(d_x):
                        x[j] += z[i] * loading[i, j]
                y = real(generator.standard_normal() * (1.5**0.5 if two_sample else 0.5))
                for j in range(d_x):
                    if two_sample:
                        w[j] = x[j] + real(2**0.5 * generator.standard_normal())
                    e = real(generator.standard_normal() * (2**0.5 if two_sample else 0.5))
                    x[j] += e
                    y += x[j] * theta_star[j] + (e * real(0.5 if two_sample else 1) if j == 0 else real(0))
                for p in range(points):
                    rate, residual = rates[t] * scales[p], -y
                    if not two_sample:
                        for j in range(d_x):
                            w[j] = 0
                        for i in range(d_z):
                            for j in range(d_x):
                                w[j] += z[i] * gamma[p, i, j]
                    for j in range(d_x):
                        residual += (x[j] if two_sample else w[j]) * theta[p, j]
                    if online:
                        residual *= absorb(u, w, first, d_x)
                        rate = absorb(v, z, second, d_z)
                    for j in range(d_x):
                        theta[p, j] -= residual * (first[j] if online else rate * w[j])
                    if not two_sample:
                        for j in range(d_x):
                            w[j] = rate * (w[j] - x[j])
                        for i in range(d_z):
                            gain = second[i] if online else z[i]
                            for j in range(d_x):
                                gamma[p, i, j] -= gain * w[j]
                if t + 1 == stops[k]:
                    errors[trial, k] = ((theta - theta_star) ** 2).sum(1)
                    k += 1
        return errors

    arguments = work.stops, work.rates, work.scales, work.truth()[0], work.loading()

    def share(first, last):
        return streams(np.random.Generator(np.random.SFC64(first)), last - first, *arguments)

    return lambda: np.concatenate(on_all_cores(share, work))[:, -1].mean()


def c(work):
    """None where there is no compiler."""
    compiler, source = shutil.which("cc"), Path(__file__).with_name("ceiling.c")
    if compiler is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        flags = [
            "-O3",
            "-march=haswell" if work.avx2 else "-march=native",
            "-ffp-contract=fast",
            "-fno-math-errno",
            "-shared",
            "-fPIC",
            "-w",
        ]
        sizes = [f"-DDX={work.d_x}", f"-DDZ={work.d_z}", f"-D{work.algorithm.upper()}"]
        subprocess.run([compiler, *flags, *sizes, source, "-o", f"{folder}/ceiling.so"], check=True)
        library = ctypes.CDLL(f"{folder}/ceiling.so")
    padded = math.ceil(work.trials / (16 * CORES)) * 16 * CORES
    arrays = [
        work.stops,
        work.rates,
        work.truth()[0],
        work.loading(),
        np.empty((len(work.stops), padded), "f"),
    ]

    def share(first, last):
        library.streams(
            0, first, last, padded, len(arrays[0]), *(a.ctypes.data_as(ctypes.c_void_p) for a in arrays)
        )

    def run():
        on_all_cores(share, work, unit=16)
        return arrays[-1][-1, : work.trials].mean()

    return run
