"""A value is a value, however it is spelt or stored."""

import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
from fit_helpers import instrumented, two_stage
from hypothesis import given
from hypothesis import strategies as st

import jaxiv
from jaxiv.fitting.readers.values import parse_number

ROWS = instrumented(48)
GROUP = np.arange(48) % 4
ROWS["y"] += GROUP**2
DUMMIES = np.eye(4)[GROUP, 1:]
NOT_ROW_5 = ROWS.index != 5
W = np.random.default_rng(1).integers(1, 40, 48) / 8  # exact in float32, and with three decimals
LEVELS, SLOPE = "y ~ 1 + C(w) + [x ~ z]", "y ~ 1 + w + [x ~ z]"


def in_parquet(table, path):
    pyarrow.parquet.write_table(table, path, row_group_size=20)
    return path


def in_feather(table, path, version=2):
    with warnings.catch_warnings(action="ignore"):  # Arrow discourages writing version 1
        pyarrow.feather.write_feather(table, path, version=version)
    return path


def in_stata(table, path):
    table.to_pandas().to_stata(path, write_index=False, version=118)
    return path


def nullable(table):
    types = {pa.float32(): pd.Float32Dtype(), pa.int64(): pd.Int64Dtype(), pa.string(): pd.StringDtype()}
    return table.to_pandas(types_mapper=types.get)


def masked(table):
    values = table["w"].fill_null(table["w"][0]).to_numpy()
    return {**ROWS, "w": np.ma.array(values, mask=table["w"].is_null().to_numpy())}


CONTAINERS = {
    "parquet": in_parquet,
    "feather 2": in_feather,
    "feather 1": lambda table, path: in_feather(table, path, version=1),
    "stata": in_stata,
    "arrow table": lambda table, path: table,
    "arrow batches": lambda table, path: iter(table.to_batches(20)),
    "arrow arrays": lambda table, path: dict(zip(table.column_names, table.columns, strict=True)),
    "arrow types": lambda table, path: table.to_pandas(types_mapper=pd.ArrowDtype),
    "nullable types": lambda table, path: nullable(table),
    "masked arrays": lambda table, path: masked(table),
    "categorical": lambda table, path: nullable(table).astype({"w": "category"}),
    "arrow dictionary": lambda table, path: ROWS.assign(
        w=pd.arrays.ArrowExtensionArray(table["w"].dictionary_encode())
    ),
    "lists": lambda table, path: {**ROWS, "w": [np.nan if v is None else v for v in table["w"].to_pylist()]},
}


def stored(container, w, path):
    """The rows with this further column, whose row 5 is null."""
    table = pa.table({**{name: ROWS[name].to_numpy() for name in ROWS}, "w": pa.array(w, mask=~NOT_ROW_5)})
    return CONTAINERS[container](table, path / "data")


def as_text(cells, path, european=False):
    rows = ROWS.assign(w=cells)
    rows.to_csv(
        path / "data.csv", index=False, sep=";" if european else ",", decimal="," if european else "."
    )
    return path / "data.csv"


def assert_fits(fit, controls, kept=NOT_ROW_5):
    assert fit.nobs == kept.sum()
    np.testing.assert_allclose(fit.params, two_stage(ROWS[kept], np.asarray(controls)[kept]), rtol=1e-8)


def spelt(*spellings):
    """For each group, its spellings in turn."""
    return [spellings[group][row // 4 % len(spellings[group])] for row, group in enumerate(GROUP)]


@given(st.decimals(-9999, 9999, places=2), st.integers(0, 9))
def test_all_spellings_of_a_number_are_equal(value, padding):
    padded = f"{value:f}" + "0" * padding
    spellings = [
        padded,
        f"{value:+e}",
        f" {value:012f} ",
        f"{float(value):.17g}",
        repr(float(np.float32(value))),
    ]
    assert (
        len({parse_number(text) for text in spellings} | {parse_number(padded.replace(".", ","), ",")}) == 1
    )
    assert float(parse_number(padded)) == float(value)
    assert parse_number(padded) != parse_number(str(value + Decimal("0.01")))


@pytest.mark.parametrize("container", [name for name in CONTAINERS if name != "stata"])
def test_long_identifiers_survive_a_null(container, tmp_path):
    ids = 10**17 + np.array([0, 1, 500, 501])
    fit = jaxiv.fit(stored(container, ids[GROUP], tmp_path), formula=LEVELS)
    assert_fits(fit, DUMMIES)
    assert list(fit.params.index[1:-1]) == [f"C(w)[T.{level}]" for level in ids[1:]]


@pytest.mark.parametrize("container", ["parquet", "categorical", "text"])
def test_long_identifiers_are_compared_exactly(container, tmp_path):
    ids = -(10**17) - np.array([0, 1, 2, 3])[GROUP]
    cells = np.where(NOT_ROW_5, ids.astype(str), "")
    data = as_text(cells, tmp_path) if container == "text" else stored(container, ids, tmp_path)
    fit = jaxiv.fit(data, formula="y ~ 1 + I(w == -100000000000000002) + I(w % 2) + [x ~ z]")
    assert_fits(fit, np.column_stack([GROUP == 2, GROUP % 2]))
    fit = jaxiv.fit(data, formula="y ~ 1 + I(w % 2) + [x ~ z]", na_values=-(10**17) - 2)
    assert_fits(fit, GROUP % 2, NOT_ROW_5 & (GROUP != 2))


@pytest.mark.parametrize("container", CONTAINERS)
def test_typed_strings_stay_as_they_are(container, tmp_path):
    codes = np.array(["250", "250.0", "250.00", "250.10"])[GROUP]
    fit = jaxiv.fit(stored(container, codes, tmp_path), formula=LEVELS)
    assert_fits(fit, DUMMIES)
    assert list(fit.params.index[1:-1]) == ["C(w)[T.250.0]", "C(w)[T.250.00]", "C(w)[T.250.10]"]


def test_codes_stay_apart_wherever_they_are_used(tmp_path):
    codes = np.array(["250", "250.0", "250.00", "V45"])[GROUP]
    everywhere = np.ones(48, bool)
    for data in (ROWS.assign(w=codes), as_text(codes, tmp_path)):
        assert_fits(jaxiv.fit(data, formula="y ~ 1 + I(w == '250.0') + [x ~ z]"), GROUP == 1, everywhere)
        fit = jaxiv.fit(data, formula="y ~ 1 + C(w, Treatment('250.0')) + [x ~ z]")
        assert_fits(fit, np.eye(4)[GROUP][:, [0, 2, 3]], everywhere)
    fit.save(tmp_path / "fit.npz")
    with pytest.raises(jaxiv.InputError, match=r"the level '250\.000' was not there"):
        jaxiv.load_fit(tmp_path / "fit.npz").update(ROWS.assign(w="250.000"))
    fit = jaxiv.fit(ROWS.assign(w=codes), formula="y ~ 1 + I(w == 'V45') + [x ~ z]", na_values="250")
    assert_fits(fit, GROUP == 3, GROUP != 0)
    with pytest.warns(jaxiv.JaxivWarning, match="both 'a' and 'a '"):
        fit = jaxiv.fit(ROWS.assign(w=np.array(["a", "a ", "b", "c"])[GROUP]), formula=LEVELS)
    assert_fits(fit, DUMMIES, everywhere)


@pytest.mark.parametrize("european", [False, True])
def test_the_spellings_of_a_number_in_text_are_one_level(european, tmp_path):
    cells = spelt(
        ["0", "-0.0", "0.000", "-0e0"],
        ["0.70", "0.7", ".7", "7e-1", "0.699999988079071"],
        ["2.000", "+2", "02", "2.", "2.0"],
        ["1000", "1,000.0", "1E3"],
    )
    if european:
        cells = [cell.translate(str.maketrans(".,", ",.")) for cell in cells]
    cells[5] = "NA"
    fit = jaxiv.fit(as_text(cells, tmp_path, european), formula=LEVELS)
    assert_fits(fit, DUMMIES)
    fit.save(tmp_path / "fit.npz")
    numbers = ROWS.assign(w=np.float32([-0.0, 0.7, 2, 1000])[GROUP])[NOT_ROW_5]
    np.testing.assert_allclose(jaxiv.load_fit(tmp_path / "fit.npz").update(numbers).params, fit.params)


def test_negative_zero_is_the_level_zero():
    values = np.array(spelt([-0.0, 0.0], [1.0], [2.0], [3.0]))
    values[5] = np.nan
    data = ROWS.assign(w=values)
    chunks = [data[:4], data[4:8], data[8:]]  # with one of the zeros, the other, and both
    arrow = ROWS.assign(w=pd.arrays.ArrowExtensionArray(pa.array(values, from_pandas=False)))
    for data, term in (
        (chunks, "C(w, Treatment(3))"),
        (arrow, "C(w, Treatment(3))"),
        (chunks, "C(3 * (w - 3) * w)"),
    ):
        fit = jaxiv.fit(data, formula=f"y ~ 1 + {term} + [x ~ z]")
        assert f"{term}[T.0]" in fit.params and not any(
            "-0" in name or "nan" in name for name in fit.params.index
        )


@pytest.mark.parametrize("container", [name for name in CONTAINERS if name != "lists"])
def test_float32_meets_the_constants_that_it_stands_for(container, tmp_path):
    shares = np.float32([0.1, 0.7, 0.9, -99.9])[GROUP]
    formula = "y ~ 1 + I(w >= 0.7) + floor(w * 10) + [x ~ z]"
    fit = jaxiv.fit(stored(container, shares, tmp_path), formula=formula, na_values=-99.9)
    assert_fits(fit, np.column_stack([GROUP > 0, np.array([1, 7, 9, 0])[GROUP]]), NOT_ROW_5 & (GROUP < 3))


def test_float32_loses_no_digit_of_a_date():
    data = ROWS.assign(year=np.float32(2005), day=np.float32(100 + GROUP))
    fit = jaxiv.fit(
        data, formula="y ~ 1 + I(year * 10000 + day > 20050100) + I(-day / 10 == -10.2) + [x ~ z]"
    )
    assert_fits(fit, np.column_stack([GROUP > 0, GROUP == 2]), np.ones(48, bool))


@pytest.mark.parametrize("marker", [-99.9, "-99.90", "-99,9", np.float32(-99.9)])
@pytest.mark.parametrize("european", [False, True])
def test_a_marker_is_found_in_any_spelling(marker, european, tmp_path):
    markers = ["-99.9", "-99.900", "-99,9", "-9.99e1", " -099.9", "\u221299.9", "-99.900002", "-99.90000153"]
    kept = ROWS.index >= len(markers)
    for formula, values, controls in ((SLOPE, W, W), (LEVELS, GROUP, DUMMIES)):
        cells = [*markers, *map(str, values[len(markers) :])]
        cells = [cell.replace(".", ",") for cell in cells] if european else cells
        fit = jaxiv.fit(as_text(cells, tmp_path, european), formula=formula, na_values=marker)
        assert_fits(fit, controls, kept)


def test_a_marker_takes_no_other_value(tmp_path):
    for marker, cell, value in ((9, "9.000", 9000), (9.999, "9.999", 9999), (99999999, "100000000", 1e8)):
        path = as_text([cell, *(str(w).replace(".", ",") for w in W[1:])], tmp_path, european=True)
        fit = jaxiv.fit(path, formula=SLOPE, na_values=marker, decimal=",")
        assert_fits(fit, [value, *W[1:]], np.ones(48, bool))


def test_markers_among_words_and_infinite_markers(tmp_path):
    words = np.where(NOT_ROW_5, np.array(list("abcd"))[GROUP], "-9.99e1")
    for data in (ROWS.assign(w=words), as_text(words, tmp_path)):
        assert_fits(jaxiv.fit(data, formula=SLOPE, na_values=-99.9), DUMMIES)
    infinite = np.where(NOT_ROW_5, W, -np.inf)
    for data in (ROWS.assign(w=infinite), as_text(infinite, tmp_path)):
        assert_fits(jaxiv.fit(data, formula=SLOPE, na_values=[np.inf, -np.inf]), W)


@pytest.mark.parametrize(
    "container", [set, frozenset, tuple, np.array, pd.Series, iter, lambda v: dict.fromkeys(v).keys()]
)
def test_na_values_come_in_any_collection(container):
    data = ROWS.assign(w=[-999, -998, *W[2:]])
    assert_fits(jaxiv.fit(data, formula=SLOPE, na_values=container([-999, -998])), W, ROWS.index > 1)


def test_na_values_by_column(tmp_path):
    data = ROWS.assign(w=np.where(NOT_ROW_5, W, -9), other=0)
    data.loc[7, "x"] = -9  # a real value there
    markers = {"W": {-9, "refused"}, "z": -8, "other": 0}
    fit = jaxiv.fit(data, formula=SLOPE, na_values=markers)
    np.testing.assert_allclose(fit.params, two_stage(data[NOT_ROW_5], W[NOT_ROW_5]))
    np.testing.assert_allclose(
        jaxiv.resample(data.drop(5), formula=SLOPE, na_values=markers).theta_star, fit.params
    )
    fit.save(tmp_path / "fit.npz")
    assert jaxiv.load_fit(tmp_path / "fit.npz").update(data.drop(columns="other")).dropped == 2
    assert fit.update(data, na_values={"x": -9, "w": -9}).dropped == 3
    with pytest.raises(jaxiv.InputError, match="in na_values, unknown column 'others'"):
        jaxiv.fit(data, formula=SLOPE, na_values={"others": -9})
    with pytest.raises(jaxiv.InputError, match="na_values must list numbers and words"):
        jaxiv.fit(data, formula=SLOPE, na_values=[[-9]])


def test_only_the_named_column_loses_the_usual_words(tmp_path):
    path = as_text(np.array(["AS", "EU", "NA", "SA"])[GROUP], tmp_path)
    assert_fits(jaxiv.fit(path, formula=SLOPE, na_values={"w": []}), DUMMIES, np.ones(48, bool))
    with pytest.warns(jaxiv.JaxivWarning, match="rows of 'NA' were dropped"):
        assert jaxiv.fit(path, formula=SLOPE, na_values={"x": -9}).dropped == 12


@pytest.mark.parametrize(
    ("groups", "names"),
    [
        (([0.0], [1.0], [1.5], [2.0]), ["1", "1.5", "2"]),
        ([[10**17 + i] for i in range(4)], [10**17 + i for i in (1, 2, 3)]),
        ((["250"], ["250.0"], ["250.00"], ["401.9"]), ["250.0", "250.00", "401.9"]),
    ],
)
def test_the_folders_of_parquet_parts_keep_their_values(groups, names, tmp_path):
    data = ROWS.assign(w=pd.array(spelt(*groups))).mask(
        lambda rows: np.outer(~NOT_ROW_5, rows.columns == "w")
    )
    data.to_parquet(tmp_path, partition_cols=["w"])
    fit = jaxiv.fit(tmp_path, formula=LEVELS)
    assert_fits(fit, DUMMIES)
    assert list(fit.params.index[1:-1]) == [f"C(w)[T.{name}]" for name in names]


@pytest.mark.parametrize("lacking", [0, 1])
def test_a_parquet_part_that_lacks_a_column_is_named(lacking, tmp_path):
    for part in (0, 1):
        (ROWS if part == lacking else ROWS.assign(w=W)).to_parquet(tmp_path / f"{part}.parquet")
    with pytest.raises(jaxiv.InputError, match=rf"^\S*{lacking}\.parquet has no column 'w'"):
        jaxiv.fit(tmp_path, formula=SLOPE)
    assert jaxiv.fit(tmp_path, formula="y ~ 1 + [x ~ z]").nobs == 96
