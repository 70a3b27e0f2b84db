"""Study files."""

import pytest
from helpers import DATA

import jaxiv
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
        ("# Größe\n" + CLEAN).encode("cp1252"),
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
    ],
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
