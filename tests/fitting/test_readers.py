"""Files as people save them give the clean file's result."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import DATA

import jaxiv
from jaxiv.fitting.readers import delimited

CLEAN = (DATA / "wages.csv").read_text()
MODEL = {"y": "wage", "endog": "school", "instruments": "near", "exog": ["age", "region"]}
HEADER, _, BODY = CLEAN.partition("\n")
FRAME = pd.read_csv(DATA / "wages.csv")
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def zipped(text, name="wages.csv"):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(name, text)
    return buffer.getvalue()


def from_r(separator, quoting=csv.QUOTE_NONNUMERIC):
    """As write.table does, with no name for the column of row names."""
    named = FRAME.set_axis([str(i + 1) for i in FRAME.index])
    return named.to_csv(sep=separator, index_label=False, quoting=quoting)


def stata(version):
    FRAME.to_stata(buffer := io.BytesIO(), version=version)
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
    "write.table": from_r(" "),
    "write.table with tabs": from_r("\t", csv.QUOTE_MINIMAL),
    "write.table with commas": from_r(","),
    "write.table with decimal commas": from_r(";").replace(".", ","),
    "write.table with a line break": FRAME.assign(note=["a\nb", *"c" * 59]).to_csv(index_label=False),
    "single spaces": CLEAN.replace(",", " "),
    "single spaces and empty cells": FRAME.assign(note=["a b", None] * 30).to_csv(sep=" "),
    "lined up": FRAME.to_string(index=False),
    "lined up with row names": FRAME.to_string().replace("\n", " \r\n").encode("utf-16"),
    "zipped stata": zipped(stata(114), "wages.dta"),
    "gzipped stata": gzip.compress(stata(118)),
    "stata in zstd": pa.compress(stata(118), "zstd", asbytes=True),
}


@pytest.fixture(scope="module")
def clean():
    return jaxiv.fit(pd.read_csv(DATA / "wages.csv"), **MODEL)


@pytest.fixture(scope="module")
def clean_report(clean):
    return clean.to_dict()


@pytest.fixture(scope="module")
def without_row_7():
    return jaxiv.fit(FRAME.drop(6), **MODEL)


@pytest.mark.parametrize("name", VARIANTS)
def test_text_variants(name, tmp_path, clean_report):
    assert fit(tmp_path, VARIANTS[name]).to_dict() == clean_report


def test_many_blocks(tmp_path, clean, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 500)
    assert fit(tmp_path, EUROPEAN).to_dict() == clean.to_dict()
    assert fit(tmp_path, VARIANTS["lined up"]).to_dict() == clean.to_dict()
    with pytest.raises(ValueError, match="row 61, column 'wage'"):
        fit(tmp_path, CLEAN + "oops,1,1,1,north\n")


@pytest.mark.parametrize("kind", ["parquet", "feather", "stata"])
def test_typed_files(kind, tmp_path, clean):
    data, path = pd.read_csv(DATA / "wages.csv"), tmp_path / f"wages.{kind}"
    data = pd.concat([data, data[:1].assign(wage=np.nan)], ignore_index=True)
    getattr(data, f"to_{kind}")(path)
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
def test_missing_values_are_dropped_and_counted(missing, tmp_path, without_row_7):
    result = fit(tmp_path, with_cell(missing))
    assert (result.nobs, result.dropped) == (59, 1)
    assert result.params.equals(without_row_7.params)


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
        (HEADER + "\n" + BODY.replace("\n", ",\n"), "6 fields under a header of 5"),
        (
            HEADER + "\n" + "".join(f"{i + 9},5,1,{i % 2},3,a\n" for i in range(9)),
            "6 fields under a header of 5",
        ),
        (
            f"{HEADER},firm\n".replace(",", " ") + "".join(f"{i}.5 9 1 3 a firm {i}\n" for i in range(9)),
            "7 fields",
        ),
        (zipped("<Types/>", "[Content_Types].xml"), "Excel file.*save the sheet as CSV"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "Excel file"),
        (b"$FL2@(#) IBM SPSS STATISTICS", "SPSS file.*read_spss"),
        (gzip.compress(FRAME.to_parquet()), "Parquet data inside a compressed file"),
        (gzip.compress(b"X\n\0\0\0\3"), "R file.*readRDS"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_what_cannot_be_read_says_why(content, message, tmp_path):
    with pytest.raises(jaxiv.InputError, match=message):
        fit(tmp_path, content)


def test_a_parquet_folder(tmp_path, clean):
    FRAME.to_parquet(tmp_path, partition_cols=["region", "near"])
    (tmp_path / "_SUCCESS").touch()
    pd.testing.assert_series_equal(jaxiv.fit(tmp_path, **MODEL).params, clean.params, rtol=1e-9)
    (tmp_path / "empty").mkdir()
    with pytest.raises(jaxiv.InputError, match="holds no Parquet"):
        jaxiv.fit(tmp_path / "empty", **MODEL)


@pytest.mark.parametrize("kind", ["frame", "category", "parquet", "feather", "stata"])
@pytest.mark.parametrize("names", [("NA", "null", "."), ("yes", "no", "none")])
def test_in_typed_data_only_a_null_is_missing(kind, names, tmp_path, without_row_7):
    renamed = dict(zip(sorted(set(FRAME["region"])), names, strict=True))
    data = FRAME.assign(region=FRAME["region"].map(renamed).mask(FRAME.index == 6))
    if kind == "category":
        data = data.astype({"region": "category"})
    elif kind != "frame":
        getattr(data, f"to_{kind}")(data := tmp_path / "data")
    result = jaxiv.fit(data, **MODEL)
    assert (result.dropped, len(result.params)) == (1, 5)
    assert result.params["school"] == pytest.approx(without_row_7.params["school"])


def test_declared_categories_stay_apart(clean):
    region = pd.Categorical(FRAME["region"]).rename_categories(["250", "250.0", "250.00"])
    np.testing.assert_allclose(jaxiv.fit(FRAME.assign(region=region), **MODEL).params, clean.params)


@pytest.mark.parametrize("names", [("EU", "AS", "NA"), ("yes", "no", "none")])
def test_a_word_dropped_from_labels_is_warned_of(names, tmp_path, clean):
    text = CLEAN.replace("north", names[0]).replace("south", names[1]).replace("west", names[2])
    with pytest.warns(jaxiv.JaxivWarning, match=f"'region' holds labels.*'{names[2]}'.*na_values"):
        guessed = fit(tmp_path, text)
    told = fit(tmp_path, text, na_values=names[2])
    assert guessed.warnings and guessed.dropped == told.dropped == CLEAN.count("west")
    assert fit(tmp_path, text, na_values=[]).params["school"] == pytest.approx(clean.params["school"])


def test_na_values_among_numbers(tmp_path, without_row_7):
    expected = without_row_7.params
    for cell in ("-999", " -999.000", "refused", "NA"):
        assert fit(tmp_path, with_cell(cell), na_values=[-999, "refused"]).params.equals(expected)
    coded = FRAME.assign(age=FRAME["age"].mask(FRAME.index == 6, -999))
    assert jaxiv.fit(coded, **MODEL, na_values=-999).params.equals(expected)


@pytest.mark.filterwarnings("ignore:weak")
@pytest.mark.parametrize("footer", ["", "\n,,,,Source: a survey\n"])
def test_a_row_of_totals_is_noticed(footer, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 500)
    totals = ",".join(f"{total:.0f}" for total in FRAME.sum(numeric_only=True)) + ",Total\n"
    for model in (MODEL | {"exog": "age"}, {"formula": "log(wage) ~ 1 + [school ~ near]"}):
        (tmp_path / "data").write_text(CLEAN + totals + footer)
        with pytest.warns(jaxiv.JaxivWarning, match="last row holds the totals of .*wage"):
            assert any("totals" in text for text in jaxiv.fit(tmp_path / "data", **model).warnings)


def test_masks_are_honoured():
    model = {"y": "wage", "endog": "school", "instruments": "near", "exog": "region"}
    expected = jaxiv.fit(FRAME.drop([1, 2, 3]), **model).params.values
    masked = {
        name: np.ma.array(FRAME[name].tolist(), mask=FRAME.index == row)
        for name, row in (("wage", 1), ("school", 2), ("region", 3), ("near", 3))
    }
    arrays = {role: masked[name] for role, name in model.items()}
    records = np.ma.empty(60, [(name, values.dtype) for name, values in masked.items()])
    for name, values in masked.items():
        records[name] = values
    for result in (
        jaxiv.fit(masked, **model),
        jaxiv.fit(records, **model),
        jaxiv.fit(**arrays | {"endog": arrays["endog"][:, None]}),
    ):
        np.testing.assert_allclose(result.params, expected)


def test_pandas_objects_are_paired_by_their_index(clean):
    arrays = {role: FRAME[names] for role, names in MODEL.items()} | {"y": FRAME["wage"].sort_values()}
    pd.testing.assert_series_equal(jaxiv.fit(**arrays).params, clean.params, rtol=1e-9)
    for change in (
        {"endog": FRAME["school"].to_numpy()},
        {"y": FRAME["wage"].set_axis(FRAME.index + 1)},
        {"y": FRAME["wage"].set_axis(FRAME.index // 2)},
    ):
        with pytest.raises(jaxiv.InputError, match="differ in their index"):
            jaxiv.fit(**arrays | change)


@pytest.mark.filterwarnings("ignore:weak")
def test_series_may_share_a_name():
    x = FRAME["school"]
    arrays = {"exog": x.shift(3), "instruments": pd.concat([x.shift(1), x.shift(2)], axis=1), "endog": x}
    result = jaxiv.fit(y=FRAME["wage"], **arrays)
    plain = jaxiv.fit(y=FRAME["wage"], **{role: value.to_numpy() for role, value in arrays.items()})
    np.testing.assert_array_equal(result.params, plain.params)
    assert result.params["school"] == plain.params["endog"]
    np.testing.assert_allclose(result.update(y=FRAME["wage"], **arrays).params, plain.params)
