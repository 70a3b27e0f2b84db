"""Compiles jaxiv for a card, and checks memory, precision, waits and copies: `make gpu-check`."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from copies import growing_copies
from deviceless import CARDS, GIB, compiled, programs_of
from hlo import Module

import jaxiv
from jaxiv import CSO, OTSG, SGD, TOSG, Averaged, LinearIV, Policy, PowerLaw

STEP, STEPS, TRIALS = PowerLaw(0.2, 0.7, 20.0), 8192, 262_144
LINEAR, CONFOUNDED = LinearIV(4, 10), jaxiv.ConfoundedIV(4, 10)
SUMS = np.random.default_rng(0).normal(size=(3, 300)).cumsum(0)


class Products(jaxiv.Algorithm):
    """The engine turns most products into sums. This one it leaves to the device."""

    def init(self, d_x, d_z):
        return {"theta": jnp.zeros(d_x), "weights": jnp.ones((8, 8, 64))}

    def step(self, state, row, t):
        weights = state["weights"] * row.y
        return {
            "theta": state["theta"] + jnp.tensordot(weights, weights, ((0, 1), (0, 1))).min(),
            "weights": weights,
        }


# Between them, every built-in problem and algorithm.
RUNS = {
    "a sweep": (LINEAR, [OTSG(STEP, STEP), CSO(STEP, STEP)], {"grid": {"alpha.scale": [0.1, 0.2]}}),
    "float64": (jaxiv.Markov(LINEAR, 0.5), jaxiv.TwoSLS(intervals="classical"), {"dtype": "float64"}),
    "two samples": (jaxiv.Drifting(CONFOUNDED, 0.01), [TOSG(STEP), Averaged(SGD(STEP)), jaxiv.O2SLS()], {}),
    "moments": (jaxiv.HeteroskedasticIV(2, 3), [jaxiv.S2SLS(STEP, 20), jaxiv.SGMM(STEP, 20)], {}),
    "a network": (jaxiv.NonlinearIV(), TOSG(STEP, model=jaxiv.MLP()), {}),
    "real rows": (
        jaxiv.resample(y=SUMS[2], endog=SUMS[1], instruments=SUMS[0]),
        [jaxiv.SLIM(alpha=STEP), Products()],
        {},
    ),
    "a tiny state": (LinearIV(), OTSG(STEP, STEP), {}),
}


def check_nothing_is_left_out():
    given = jax.tree.leaves([run[:2] for run in RUNS.values()], lambda a: not isinstance(a, list | tuple))
    used = {type(a) for one in given for a in (one, getattr(one, "problem", 0), getattr(one, "algorithm", 0))}
    every = {
        getattr(module, name) for module in (jaxiv.algorithms, jaxiv.problems) for name in module.__all__
    }
    bases = (jaxiv.Algorithm, jaxiv.Problem, jaxiv.StatefulProblem)
    missing = {cls for cls in every if isinstance(cls, type) and issubclass(cls, bases)} - used - set(bases)
    assert not missing, missing


def check_the_checks(card):
    """They do find a rough product, and a wait."""

    def careless(a):
        return jax.lax.while_loop(lambda a: a[0, 0] < 9, lambda a: a @ a, a)

    module = Module(compiled(card, careless, np.ones((256, 256), np.float32)).compiled.as_text())
    assert module.rough_products() and module.counts().waits == 1


def faults(name, program, budget):
    module = Module(program.compiled.as_text())
    print(f"{name}: {program.bytes / GIB:.2f} of {budget / GIB:.2f} GiB, {program.seconds:.0f} s", flush=True)
    if program.bytes > budget:
        yield f"{name} needs more memory than its budget"
    if module.counts().waits:
        yield f"{name} waits for the host"
    yield from (f"{name} loses precision: {line.strip()[:200]}" for line in module.rough_products())


def all_faults(card, budget):
    policy = Policy("gpu", memory=budget)
    for name, (problem, algorithms, options) in RUNS.items():
        for _, programs in programs_of(
            card, problem, algorithms, STEPS, TRIALS, policy=policy, keep_trials=False, **options
        ):
            for part, program in zip(("start", "stretch", "observe", "reduce"), programs, strict=False):
                yield from faults(f"{card.name}, {name}, {part}", program, budget)

    def loss(algorithm):
        return jaxiv.rollout(LinearIV(8, 16), algorithm, STEPS, TRIALS, policy=policy)["sq_error"].mean()

    for name, mode in (("forward", jax.jacfwd), ("reverse", jax.grad)):
        yield from faults(f"{card.name}, {name} mode", compiled(card, mode(loss), OTSG(STEP, STEP)), budget)


def main(name):
    warnings.simplefilter("ignore", jaxiv.JaxivWarning)
    card = CARDS[name]
    check_nothing_is_left_out()
    check_the_checks(card)
    # The small card is shared with others, so that the budget, and not the trials, sizes its tiles.
    found = list(all_faults(card, card.budget if name == "H100" else GIB))
    if name == "H100":  # the copies are the same for any card
        found += growing_copies()
    sys.exit("\n".join(found) or 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
