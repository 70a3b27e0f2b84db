"""Files as people save them give the clean file's result."""

import bz2
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import DATA

import jaxiv
from jaxiv.fitting.readers import delimited

CLEAN = (DATA / "wages.csv").read_text()
MODEL = {"y": "wage", "endog": "school", "instruments": "near", "exog": ["age", "region"]}
HEADER, _, BODY = CLEAN.partition("\n")
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def zipped(text):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("wages.csv", text)
    return buffer.getvalue()


def with_cell(value, text=CLEAN, separator=","):
    """The wage of row 7 replaced."""
    lines = text.splitlines()
    lines[7] = value + separator + lines[7].partition(separator)[2]
    return "\n".join(lines)


def fit(tmp_path, content, **options):
    (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
    return jaxiv.fit(tmp_path / "data", **MODEL | options)


VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Löhne 2020\n" + CLEAN.replace("\n", ",Größe\n")).encode("cp1252"),
    "semicolons": EUROPEAN,
    "quoted decimal commas": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "sep line": "sep=;\n" + EUROPEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n\n,,,,\n  \n", 9) + "\n,,,,\n",
    "title": 'The wage study,,,,\n"school, near and age"\n\n' + CLEAN,
    "names": " Wage ,SCHOOL, Near,age ,REGION\n" + BODY,
    "spaces": CLEAN.replace(",", " , "),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
}


@pytest.fixture(scope="module")
def clean():
    return jaxiv.fit(pd.read_csv(DATA / "wages.csv"), **MODEL)


@pytest.mark.parametrize("name", VARIANTS)
def test_text_variants(name, tmp_path, clean):
    assert fit(tmp_path, VARIANTS[name]).to_dict() == clean.to_dict()


def test_many_blocks(tmp_path, clean, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 200)
    assert fit(tmp_path, EUROPEAN).to_dict() == clean.to_dict()
    with pytest.raises(ValueError, match="row 61, column 'wage'"):
        fit(tmp_path, CLEAN + "oops,1,1,1,north\n")


@pytest.mark.parametrize("kind", ["parquet", "dta"])
def test_parquet_and_stata(kind, tmp_path, clean):
    data, path = pd.read_csv(DATA / "wages.csv"), tmp_path / f"wages.{kind}"
    data = pd.concat([data, data[:1].assign(wage=np.nan)], ignore_index=True)
    data.to_parquet(path) if kind == "parquet" else data.to_stata(path)
    assert jaxiv.fit(path, **MODEL).to_dict() == clean.to_dict() | {"dropped": 1}
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(ValueError, match="truncated"):
        jaxiv.fit(path, **MODEL)


@pytest.mark.parametrize(("name", "page"), [("Größe", "cp1252"), ("płaca", "cp1250"), ("зарплата", "cp1251")])
def test_the_names_show_the_code_page(name, page, tmp_path, clean):
    assert fit(tmp_path, CLEAN.replace("wage", name).encode(page), y=name).params.equals(clean.params)


def test_labels_in_an_unknown_code_page_are_warned_of(tmp_path):
    content = CLEAN.replace("west", "wést").encode("cp1252")
    with pytest.warns(jaxiv.JaxivWarning, match="read as cp1252"):
        assert "region[wést]" in fit(tmp_path, content).params
    assert "region[wést]" in fit(tmp_path, content, encoding="latin-1").params


def test_two_spellings_of_a_label(tmp_path, clean):
    assert fit(tmp_path, CLEAN.replace("west", "\uff57est", 1)).params.equals(clean.params)
    with pytest.warns(jaxiv.JaxivWarning, match="both 'West' and 'west'"):
        fit(tmp_path, CLEAN.replace("west", "West", 3))


@pytest.mark.parametrize("missing", ["", "NA", ".", " . ", ".a", "#N/A", "NaN"])
def test_missing_values_are_dropped_and_counted(missing, tmp_path):
    result = fit(tmp_path, with_cell(missing))
    assert (result.nobs, result.dropped) == (59, 1)
    assert result.params.equals(jaxiv.fit(pd.read_csv(DATA / "wages.csv").drop(6), **MODEL).params)


@pytest.mark.filterwarnings("ignore:weak")
def test_thousands_separators_need_evidence_or_an_option(tmp_path):
    plain = fit(tmp_path, with_cell("1234")).params
    assert fit(tmp_path, with_cell('"1,234.0"')).params.equals(plain)
    assert fit(tmp_path, with_cell("1.234", EUROPEAN, ";"), decimal=",").params.equals(plain)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_cell("twelve"), "row 7, column 'wage': 'twelve' is not a number"),
        (with_cell("-inf"), "row 7, column 'wage': '-inf' is infinite"),
        (with_cell("1e999"), "row 7.*infinite"),
        (with_cell('"1,234"'), "row 7.*ambiguous"),
        (with_cell("3.5", EUROPEAN, ";"), "row 7.*not a number where ','"),
        (with_cell("1.234", re.sub(r",\d+", "", EUROPEAN), ";"), "row 7.*ambiguous.*--decimal"),
        (with_cell("3,5"), "6 fields under a header of 5"),
        (CLEAN.replace("north", "7", 1), "column 'region'"),
        (CLEAN.replace("near", "nearby"), "did you mean 'nearby'"),
        (CLEAN.replace("\n", ",wage\n"), "'wage' is ambiguous"),
        (HEADER + "\n", "no rows"),
        ("", "is empty"),
        (gzip.compress(CLEAN.encode())[:-30], "truncated"),
        (bytes(range(256)), "not a CSV"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_what_cannot_be_read_says_why(content, message, tmp_path):
    with pytest.raises(jaxiv.InputError, match=message):
        fit(tmp_path, content)
