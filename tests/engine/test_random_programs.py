"""Small random steps and problems give the same numbers through the fast engine and the plain one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxiv
from jaxiv.engine import plain
from jaxiv.problems.base import source_of

WIDTH, STEPS, TRIALS = 3, 11, 5
MIXING = np.array([[1.0, 0.5, 0.0], [-0.3, 1.0, 0.2], [0.7, 0.2, -0.6]])


def outer_plus_identity(a):
    return jnp.outer(a, a) + jnp.eye(WIDTH)


def halve_until_small(a, b, n):
    return lax.while_loop(lambda v: v @ v > 0.3, lambda v: v / 2, a + b)


# Each makes a vector from two vectors and a whole number.
OPERATIONS = [
    lambda a, b, n: a * b - a,
    lambda a, b, n: a @ MIXING + b.sum(),
    lambda a, b, n: jnp.outer(a, b) @ a,
    lambda a, b, n: jnp.einsum("i,j,ij->j", a, b, MIXING),
    lambda a, b, n: jnp.concatenate([a[1:], b[:1]]),
    lambda a, b, n: jnp.stack([a, b], 1).reshape(2, WIDTH).prod(0),
    lambda a, b, n: jnp.sort(a) + b.cumsum()[::-1],
    lambda a, b, n: a.at[n % WIDTH].add(b[(n + 1) % WIDTH]),
    lambda a, b, n: jnp.roll(a, n) * (n % 4),
    lambda a, b, n: lax.dynamic_slice(jnp.concatenate([a, b]), [n % 4], [WIDTH]),
    lambda a, b, n: jnp.where(a > b, a, b.max()),
    lambda a, b, n: lax.cond(a[0] > b[0], jnp.sin, jnp.cos, a),
    lambda a, b, n: lax.switch(n % 3, [jnp.add, jnp.subtract, jnp.multiply], a, b),
    lambda a, b, n: lax.scan(lambda total, entry: (total * entry + 1, total), b[0], a)[1],
    lambda a, b, n: lax.fori_loop(0, 2, lambda i, v: v * b[i] + a, b),
    halve_until_small,
    lambda a, b, n: jnp.linalg.solve(outer_plus_identity(a), b),
    lambda a, b, n: jnp.linalg.cholesky(outer_plus_identity(a)) @ b,
    lambda a, b, n: jax.nn.relu(a) + jax.nn.softmax(b),
    lambda a, b, n: jax.grad(lambda v: jax.nn.softplus(v @ b))(a),
    lambda a, b, n: jax.checkpoint(jnp.multiply)(a, b),
    lambda a, b, n: a + jax.random.uniform(jax.random.fold_in(jax.random.key(1), n), (WIDTH,)),
]


def random_update(generator, operations, leaves):
    """A function of (state, inputs, numbers). Each leaf reads a few of the others, and one of the numbers."""
    wiring = [generator.integers(100, size=4) for _ in range(leaves)]

    def update(state, inputs, numbers):
        vectors, counter = state
        values, new = [*inputs, *vectors], []
        for old, operation, (first, second, number, reuse) in zip(vectors, operations, wiring, strict=True):
            result = jnp.tanh(operation(values[first % len(values)], values[second % len(values)], counter))
            new.append(old + numbers[number % len(numbers)] * (result - old))
            if reuse % 2:
                values.append(new[-1])
        return new, counter + (inputs[0] > 0).sum(dtype=counter.dtype)

    return update


def random_pair(seed):
    """A problem with a state, and an algorithm. Consecutive seeds take turns through the operations."""
    generator = np.random.default_rng(seed)
    shuffled = np.random.default_rng(seed // 4).permutation(len(OPERATIONS))
    chosen = [OPERATIONS[i] for i in np.resize(np.roll(shuffled, 6 * seed), 6)]
    move_problem = random_update(generator, chosen[:2], 2)
    move_algorithm = random_update(generator, chosen[2:], 4)
    counter_type, is_keyed = generator.choice([np.int32, np.uint8]), seed % 4 == 3

    class Rows(jaxiv.StatefulProblem):
        memory: float = 0.3
        theta_star = np.array([1.0, -2.0, 0.5])

        def noise_size(self):
            return 0 if is_keyed else 2 * WIDTH

        def start(self, randomness):
            return [jnp.ones(WIDTH), jnp.zeros(WIDTH)], jnp.zeros((), jnp.int32)

        def advance(self, state, randomness, t):
            normals = jax.random.normal(randomness, (2 * WIDTH,)) if is_keyed else randomness
            shock, error = normals.reshape(2, WIDTH)
            state = move_problem(state, [shock, error], [self.memory, 0.5])
            z = shock + state[0][0]
            x = z @ MIXING + state[0][1] + error
            return state, jaxiv.Row(z, x, x @ self.theta_star + error[0])

    class Steps(jaxiv.Algorithm):
        first: float = 0.2
        second: float = 0.4

        def init(self, d_x, d_z):
            return [jnp.zeros(d_x)] * 3 + [jnp.full(d_x, self.first)], jnp.zeros((), counter_type)

        def step(self, state, row, t):
            return move_algorithm(state, [row.z, row.x * row.y], [self.first, self.second, 1 / t])

        def estimate(self, state):
            vectors, counter = state
            return jaxiv.Estimate(sum(weight * v for weight, v in enumerate(vectors, 1)) + counter / 10)

    return Rows(), Steps()


POLICIES = [jaxiv.Policy(), jaxiv.Policy("gpu"), jaxiv.Policy(points=3, block=4), jaxiv.Policy(lanes=2)]


@pytest.mark.parametrize("seed", range(4))
def test_the_fast_engine_equals_the_plain_one(seed):
    problem, algorithm = random_pair(seed)
    grid = {"problem.memory": [0.3, 0.8], "first": [0.2, 0.6], "second": [0.4, 0.1]}
    options = {"checkpoints": [3], "keep_paths": True, "policy": POLICIES[seed % len(POLICIES)]}
    fast = jaxiv.sweep(problem, algorithm, grid, STEPS, TRIALS, seed, **options)["theta_path"]

    firsts, seconds = np.meshgrid(grid["first"], grid["second"], indexing="ij")
    algorithms = type(algorithm)(firsts.ravel(), seconds.ravel())
    run = jax.jit(lambda rows: plain.simulate(source_of(rows), algorithms, STEPS, TRIALS, seed))
    paths = np.array([run(problem.replace(memory=memory)) for memory in grid["problem.memory"]])
    expected = paths[:, :, :, [2, -1]].reshape(2, 2, 2, TRIALS, 2, WIDTH)
    assert np.ptp(expected, axis=3).min() > 0
    np.testing.assert_allclose(fast.transpose(*grid, "trial", "step", "coef"), expected, rtol=1e-3, atol=1e-4)
