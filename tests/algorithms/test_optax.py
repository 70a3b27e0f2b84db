"""Every optimizer that optax ships runs as optax runs it, or is refused with the reason."""

import inspect
import os

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxiv
from jaxiv import TOSG, Optimizer
from jaxiv.simulation import probe
from jaxiv.tuning.space import Space

PROBLEM = jaxiv.ConfoundedIV(2, 3)
FACTORIES = {
    name: factory
    for module in (optax.contrib, optax)
    for name, factory in vars(module).items()
    if inspect.isfunction(factory)
    and not name.startswith(("scale_by", "_"))
    and inspect.signature(factory).parameters.keys() & {"learning_rate", "max_learning_rate"}
}
REQUIRED = {"key": 0, "learning_rate": 0.01, "l2_norm_clip": 1.0, "noise_multiplier": 0.1}
REFUSED = {"polyak_sgd", "lbfgs", "momo", "momo_adam", "sophia", "dpsgd", "schedule_free"}
# Their states differ most. With JAXIV_TEST_ALL set, every optimizer is run, which takes minutes.
UNLIKE = ("adafactor", "rprop", "sm3", "lion", "prodigy", "schedule_free_sgd")


def arguments(name):
    parameters = inspect.signature(FACTORIES[name]).parameters
    given = {key: value for key, value in REQUIRED.items() if key in parameters}
    numbers = {k: p.default for k, p in parameters.items() if type(p.default) in (int, float)}
    return {k: v for k, v in numbers.items() if 0 <= v < np.inf} | given


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", FACTORIES)
def test_each_is_accepted_and_written_to_a_study_file_or_refused(name, tmp_path):
    def accepted():
        algorithm = TOSG(Optimizer(FACTORIES[name], **arguments(name)))
        return algorithm, probe.shapes(PROBLEM, algorithm)

    if name in REFUSED:
        with pytest.raises(
            jaxiv.InputError, match=r"value of a loss|cannot be used as a step|required argument"
        ):
            accepted()
        return
    algorithm, shapes = accepted()
    assert shapes.coefficients == 2
    jaxiv.Study(PROBLEM, algorithm, 10).save(tmp_path / "study.toml")
    assert jaxiv.load_study(tmp_path / "study.toml").algorithms["TOSG"] == algorithm


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
def test_those_that_are_accepted_resume_and_match_a_loop_over_optax(tmp_path):
    chosen = FACTORIES.keys() - REFUSED - {"noisy_sgd"} if os.environ.get("JAXIV_TEST_ALL") else UNLIKE
    built = {name: FACTORIES[name](**arguments(name)) for name in sorted(chosen)}
    algorithms = {name: TOSG(Optimizer(name, **arguments(name)), 0.5) for name in built}
    for steps in (3, 8):
        result = jaxiv.simulate(PROBLEM, algorithms, steps, 1, checkpoints=[3], out=tmp_path)
    _, x, y, x2 = jax.tree.map(np.float32, jaxiv.draw(PROBLEM, 8))

    def loop(optimizer):
        def step(carry, row):
            move, memory = optimizer.update((row[0] @ carry[0] - row[1]) * row[2], carry[1], carry[0])
            return (carry[0] + move, memory), None

        start = jnp.full(2, np.float32(0.5))
        return jax.lax.scan(step, (start, optimizer.init(start)), (x, y, x2))[0][0]

    for name, theta in jax.jit(lambda: {key: loop(o) for key, o in built.items()})().items():
        np.testing.assert_allclose(result["theta"].sel(algorithm=name)[0], theta, rtol=2e-3, err_msg=name)


def test_a_state_in_bfloat16_resumes(tmp_path):
    algorithm = TOSG(optax.adam(0.01, mu_dtype=jnp.bfloat16))
    jaxiv.simulate(PROBLEM, algorithm, 10, 4, out=tmp_path)
    longer = jaxiv.simulate(PROBLEM, algorithm, 20, 4, out=tmp_path)
    assert longer.identical(jaxiv.simulate(PROBLEM, algorithm, 20, 4))


def test_none_and_tuples_survive_a_study_file(tmp_path):
    for step in (
        Optimizer("adafactor", learning_rate=0.01, clipping_threshold=None),
        Optimizer("prodigy", betas=(0.8, 0.9)),
    ):
        jaxiv.Study(PROBLEM, TOSG(step), 10).save(tmp_path / "study.toml", overwrite=True)
        assert jaxiv.load_study(tmp_path / "study.toml").algorithms["TOSG"].alpha == step


def test_parameters_with_a_structure():
    parts = optax.multi_transform({"u": optax.sgd(0.1), "w": optax.set_to_zero()}, {"a": "u", "b": "w"})
    algorithm = TOSG(parts, {"a": 0.0, "b": np.zeros(1)}, lambda p, x: p["a"] * x[0] + p["b"][0])
    rows = jaxiv.draw(jaxiv.ConfoundedIV(), 20)
    theta = jaxiv.replay(algorithm, *rows).theta
    assert theta["b"] == 0 and theta["a"] == pytest.approx(jaxiv.replay(TOSG(0.1), *rows).theta[0])


@pytest.mark.parametrize(
    ("name", "key", "values"),
    [("adagrad", "initial_accumulator_value", [0.1, 50.0]), ("rprop", "learning_rate", [0.01, 0.1])],
)
def test_a_number_read_only_in_init_is_swept_or_refused(name, key, values):
    def sweep(step):
        return jaxiv.sweep(PROBLEM, TOSG(step), {f"alpha.{key}": values}, 10, 4)["theta"]

    given = {"learning_rate": 0.05, key: values[0]}
    alone = jaxiv.simulate(PROBLEM, TOSG(FACTORIES[name](**given | {key: values[1]})), 10, 4)
    np.testing.assert_allclose(sweep(Optimizer(name, **given))[1], alone["theta"], rtol=1e-4)
    with pytest.raises(jaxiv.InputError, match=f"reads {key} only when it starts"):
        sweep(optax.inject_hyperparams(FACTORIES[name])(**given))


def test_a_size_is_swept_as_a_plain_value_and_not_tuned():
    step = Optimizer("adafactor", learning_rate=0.05, min_dim_size_to_factor=128)
    algorithm = TOSG(step, np.full((2, 2), 0.5), lambda p, x: x @ p @ x)
    swept = jaxiv.sweep(PROBLEM, algorithm, {"alpha.min_dim_size_to_factor": [2, 128]}, 10, 4, checkpoints=1)
    assert not np.allclose(*swept["theta"])
    with pytest.raises(jaxiv.InputError, match="cannot be tuned"):
        jaxiv.tune(PROBLEM, algorithm, 10, fields="alpha.min_dim_size_to_factor")


def test_a_hyperparameter_may_be_negative_or_infinite_where_optax_takes_that():
    def moved(rule):
        return rule.descend(np.zeros(1), np.full(1, 2.0), rule.init(np.zeros(1)), 1.0)[0].item()

    assert moved(jaxiv.Optimizer("scale", step_size=-0.1)) == pytest.approx(-0.2)
    assert moved(jaxiv.SGD(optax.inject_hyperparams(optax.scale)(-0.1)).alpha) == pytest.approx(-0.2)
    unflipped = jaxiv.Optimizer("scale_by_learning_rate", learning_rate=-0.1, flip_sign=False)
    assert moved(unflipped) == pytest.approx(-0.2)
    assert moved(jaxiv.Optimizer("clip", max_delta=np.inf)) == 2
    with pytest.raises(jaxiv.InputError, match="learning_rate must be finite and at least 0"):
        jaxiv.Optimizer("adam", learning_rate=-0.1)


def test_tuning_keeps_the_sign_of_a_negative_scale():
    start = jaxiv.SGD(jaxiv.Optimizer("scale", step_size=-0.1))
    space = Space.of(start, "alpha.step_size")
    sizes = [space.decode(start, space.encode(start) + shift).alpha.numbers["step_size"] for shift in (0, 9)]
    assert sizes[0] == pytest.approx(-0.1) and -0.1 < sizes[1] < 0


def test_an_injected_number_that_also_starts_the_state_is_not_half_swept():
    rule = jaxiv.SGD(optax.inject_hyperparams(optax.contrib.prodigy)(estim_lr0=0.25)).alpha
    with pytest.raises(jaxiv.InputError, match="estim_lr0 only when it starts, or copies it then"):
        rule.replace(estim_lr0=0.5).init(np.zeros(1))
