"""Study files."""

import sys
import types

import pytest
from helpers import DATA

import jaxiv
from jaxiv.core import limits
from jaxiv.examples import examples

CLEAN = """\
steps = 100_000
trials = 64

[problem]
kind = "linear"
d_x = 2
d_z = 4

[[algorithm]]
kind = "otsg"
alpha = { scale = 1.0, exponent = 0.95, offset = 32 }

[sweep]
"alpha.scale" = [0.5, 1.0]
"""
EXPECTED = jaxiv.Study(
    jaxiv.LinearIV(2, 4),
    {"OTSG": jaxiv.OTSG(jaxiv.PowerLaw(1, 0.95, 32))},
    100_000,
    64,
    sweep={"alpha.scale": [0.5, 1.0]},
)


def load(tmp_path, content):
    (tmp_path / "study.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return jaxiv.load_study(tmp_path / "study.toml")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        ("# Größe\n" * 2000 + CLEAN).encode("cp1252"),
        CLEAN.replace("100_000", "1e5").replace("d_x = 2", "D_X = 2.0"),
        CLEAN.replace('"otsg"', '"OTSG"').replace('"linear"', '" LinearIV"'),
        CLEAN.replace("[[algorithm]]", "[algorithm]").replace('"alpha.scale"', "alpha.scale"),
    ],
    ids=["clean", "bom", "utf-16", "unmarked", "code page", "numbers", "letter case", "tables"],
)
def test_files_as_people_save_them(content, tmp_path):
    assert load(tmp_path, content) == EXPECTED


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("trials", "trails", "unknown key 'trails'; did you mean 'trials'"),
        ("d_z", "dz", r"in \[problem\] \(linear\) 'dz'; did you mean 'd_z'"),
        ("exponent", "exponnent", "did you mean 'exponent'"),
        ('"otsg"', '"otgs"', "did you mean 'otsg'"),
        ('kind = "linear"', "", r"\[problem\] needs a kind"),
        ("steps = 100_000", "", "steps is missing"),
        ("100_000", "1.5", "steps must be a whole number"),
        ("scale = 1.0", "scale = nan", "scale must be finite"),
        ("d_z = 4", "d_z = 1", "fewer instruments"),
        ("= 64", "64", "not valid TOML.*line 2"),
        ("trials = 64", "format_version = 2", "newer release"),
        ("[sweep]", "[tune]", r"unknown key in \[tune\]"),
        ("d_x = 2", "d_x = 100000", "d_x must be at most 65,536, got 100,000"),
        ("64", "[" * 50_000 + "]" * 50_000, "nest more than 100 deep"),
        ("64", "[" * 101 + "]" * 101, "nest more than 100 deep"),
        ("64", "{a = " * 50_000 + "1" + "}" * 50_000, "nest more than 100 deep"),
        ('"alpha.scale"', "a." * 50_000 + "a", "nest more than 100 deep"),
        ("sweep", "'a b' . \"c\"." * 50_000 + "a", "nest more than 100 deep"),
        ("64", "9" * 5000, "integer of more than 100 digits"),
        ('"otsg"', "0x" + "f" * 5000, "integer of more than 100 digits"),
    ],
    ids=lambda value: value[:30],
)
def test_mistakes_are_named(old, new, message, tmp_path):
    with pytest.raises(jaxiv.JaxivError, match=message):
        load(tmp_path, CLEAN.replace(old, new))


def test_a_written_study_reads_back(tmp_path):
    adam = jaxiv.Optimizer("adam", learning_rate=jaxiv.PowerLaw(0.1), b1=0.8, nesterov=True)
    algorithms = {
        'a "name"': jaxiv.Averaged(
            jaxiv.OTSG(adam, jaxiv.Theorem2(), gamma0=0.5, radius=3), 10, "sandwich", 0.9
        ),
        "b": jaxiv.TOSG(jaxiv.FreeForm([1, 9], [0.1, 0.01]), model=jaxiv.MLP((4, 3), "relu")),
        "c": jaxiv.SGD(0.1, model=jaxiv.FeatureBasis("polynomial", 3)),
        "d": jaxiv.TwoSLS(),
    }
    problem = jaxiv.ConfoundedIV(1, 2, phi="square", instrument_cov=[[2, 1], [1, 2]])
    study = jaxiv.Study(
        problem, algorithms, 50, checkpoints=[1, 5], sweep=[{"problem.c": 1}], tuning={"iterations": 5}
    )
    assert load(tmp_path, study.to_toml()) == study
    with pytest.raises(ValueError, match=r"cannot hold Python code, and problem\.phi"):
        jaxiv.Study(problem.replace(phi=abs), algorithms, 50).to_toml()


def test_a_huge_file_is_not_read(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", len(CLEAN) - 1)
    with pytest.raises(jaxiv.InputError, match="bytes of a study file must be at most"):
        load(tmp_path, CLEAN)


def test_none_has_a_spelling(tmp_path):
    table = '{ kind = "optimizer", factory = "adafactor", clipping_threshold = { Kind = "None" } }'
    study = load(tmp_path, CLEAN.replace("{ scale = 1.0, exponent = 0.95, offset = 32 }", table))
    assert study.algorithms["OTSG"].alpha.values_by_name()["clipping_threshold"] is None
    algorithms = {"a": jaxiv.SGD(0.1, {"w": [1.0], "b": None}, jaxiv.MLP())}
    study = jaxiv.Study(jaxiv.LinearIV(), algorithms, 5, tuning={"fields": None})
    back = load(tmp_path, study.to_toml())
    assert back.tuning == {"fields": None} and back.algorithms["a"].theta0["b"] is None


@pytest.fixture
def notebook(monkeypatch):
    """Runs a cell in a module of its own."""
    module = types.ModuleType("notebook")
    monkeypatch.setitem(sys.modules, "notebook", module)
    return lambda cell: exec(f"import jaxiv\n{cell}", vars(module)) or module


def test_a_users_class_never_replaces_a_built_in_kind(notebook, tmp_path):
    mine = notebook(
        "class OTSG(jaxiv.OTSG): pass\n"
        "class Linear(jaxiv.ConfoundedIV): pass\n"
        "class LinearIV(jaxiv.LinearIV): pass\n"
        "class PowerLaw(jaxiv.Constant): pass\n"
    )
    assert load(tmp_path, CLEAN) == load(tmp_path, CLEAN.replace('"linear"', '"LinearIV"')) == EXPECTED
    for algorithm, place in (
        (mine.OTSG(), "algorithm.0"),
        (jaxiv.SGD(mine.PowerLaw(1)), "algorithm.0.alpha"),
    ):
        with pytest.raises(jaxiv.InputError, match=f"{place} is a function or a class of yours"):
            jaxiv.Study(jaxiv.LinearIV(), algorithm, 5).to_toml()


def test_a_users_kind_is_its_latest_definition(notebook, tmp_path):
    content = CLEAN.replace('"otsg"', '"again"')
    for base in ("OTSG", "SGD", "OTSG"):
        module = notebook(f"class Again(jaxiv.{base}): pass")
        assert type(load(tmp_path, content).algorithms["Again"]) is module.Again
    notebook("class Other(jaxiv.OTSG): kind = 'again'")
    with pytest.warns(jaxiv.JaxivWarning, match=r"read as notebook\.Other, but notebook\.Again has it too"):
        load(tmp_path, content)


def test_an_optax_schedule_by_name(tmp_path):
    table = '{ kind = "optax_schedule", function = "linear_schedule", '
    table += "init_value = 1, end_value = 0, transition_steps = 4 }"
    study = load(tmp_path, CLEAN.replace("{ scale = 1.0, exponent = 0.95, offset = 32 }", table))
    assert study.algorithms["OTSG"].alpha(3) == 0.5


@pytest.mark.parametrize("name", examples())
def test_the_examples_load(name):
    assert jaxiv.load_study(name).steps >= 5000


def test_the_first_saved_format_still_opens():
    study = jaxiv.load_study(DATA / "study-v1.toml")
    assert study.problem == jaxiv.LinearIV(2, 3) and study.algorithms["OTSG"].alpha == jaxiv.PowerLaw(
        1, 0.9, 30
    )


def read_schedule(tmp_path, table):
    problem = 'problem = { kind = "linear" }'
    alpha = f'alpha = {{ kind = "optax_schedule", {table} }}'
    (tmp_path / "study.toml").write_text(f'steps = 9\n{problem}\n[[algorithm]]\nkind = "sgd"\n{alpha}')
    return jaxiv.load_study(tmp_path / "study.toml").algorithms["SGD"].alpha


def test_a_schedule_takes_its_boundaries_from_a_study_file(tmp_path):
    pieces = 'function = "piecewise_constant_schedule", init_value = 2.0, boundaries_and_scales = '
    schedule = read_schedule(tmp_path, pieces + "{ 1e2 = 0.25, 9 = 0.5 }")
    assert [float(schedule(t)) for t in (9, 10, 100, 101)] == [2, 1, 1, 0.25]
    constants = ", ".join(f'{{ function = "constant_schedule", value = {value} }}' for value in (2.0, 3.0))
    joined = read_schedule(
        tmp_path, f'function = "join_schedules", boundaries = [4], schedules = [{constants}]'
    )
    assert [float(joined(t)) for t in (4, 5)] == [2, 3]
    for table, message in (
        ("{ soon = 0.5 }", "boundary .* whole number"),
        ("{ 10 = 1, 1e1 = 2 }", "10 twice"),
    ):
        with pytest.raises(jaxiv.InputError, match=message):
            read_schedule(tmp_path, pieces + table)
