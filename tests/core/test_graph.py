"""Two graphs are equal only if they compute the same, also when they are batched or differentiated."""

import ast
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT

import jaxiv
from jaxiv.core import jaxprs
from jaxiv.core.tracing import record


def with_jvp(weight, function=jnp.sign):
    ruled = jax.custom_jvp(function)
    ruled.defjvp(lambda primals, tangents: (function(*primals), weight * tangents[0]))
    return ruled


def with_jvps(weight):
    ruled = jax.custom_jvp(jnp.sign)
    ruled.defjvps(lambda tangent, result, x: weight * tangent)
    return ruled


def with_vjp(weight):
    ruled = jax.custom_vjp(jnp.sign)
    ruled.defvjp(lambda x: (jnp.sign(x), None), lambda _, slope: (weight * slope,))
    return ruled


def with_a_whole_result(weight):
    def function(x):
        return x, jnp.argmax(x)

    ruled = jax.custom_vjp(function)
    ruled.defvjp(lambda x: (function(x), None), lambda _, slopes: (weight * slopes[0],))
    return ruled


def with_a_rule_in_its_rule(weight):
    ruled, inner = jax.custom_jvp(jnp.abs), with_jvp(weight, lambda x: jnp.sign(x))
    ruled.defjvp(lambda primals, tangents: (jnp.abs(*primals), inner(*primals) * tangents[0]))
    return ruled


def inside_a_loop(weight):
    return lambda x: jax.lax.map(with_jvp(weight), x)


@pytest.mark.parametrize(
    "make", [with_jvp, with_jvps, with_vjp, with_a_whole_result, with_a_rule_in_its_rule, inside_a_loop]
)
def test_a_rule_for_a_derivative_is_part_of_the_graph(make):
    first, same, other = (record(make(weight), np.ones(2)).graph for weight in (2.0, 2.0, 3.0))
    assert first == same != other


def test_a_rule_for_batching_is_part_of_the_graph():
    def graph(weight):
        ruled = jax.custom_batching.custom_vmap(jnp.sin)
        ruled.def_vmap(lambda size, batched, x: (weight * x, True))
        return record(ruled, np.ones(2)).graph

    assert graph(2.0) != graph(3.0)


def test_a_jax_that_hides_what_we_read_gets_one_line_with_the_tested_versions(monkeypatch):
    changed = SimpleNamespace(effects=(), invars=[], constvars=[], equations=[])
    monkeypatch.setattr(jax, "make_jaxpr", lambda *_, **__: lambda *_: (changed, None))
    with pytest.raises(jaxiv.JaxivError, match=r"eqns.*tested with JAX 0\.10\.0 to 0\.12\.1") as caught:
        record(jnp.sin, 1.0)
    assert "\n" not in str(caught.value)
    with pytest.raises(jaxiv.JaxivError, match=r"no parameter 'axes'.*tested with"):
        jaxprs.Params()["axes"]


def test_one_module_reads_the_inside_of_a_jaxpr():
    internals = {"jaxpr", "eqns", "invars", "outvars", "constvars", "consts", "effects", "get_bind_params"}

    def reads_them(text):
        attributes = {node.attr for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Attribute)}
        return "jax.extend" in text or attributes & internals

    assert [path.name for path in (ROOT / "jaxiv").rglob("*.py") if reads_them(path.read_text())] == [
        "jaxprs.py"
    ]
