"""`jaxiv.fit` against linearmodels, and its memory on a file of ten times the rows."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import alone, process, race, table

import jaxiv

MODEL = {"y": "y", "endog": ["x"], "instruments": ["z1", "z2"], "exog": ["w1", "w2", "w3"]}


def frame(rows):
    z1, z2, w1, w2, w3, h, e = np.random.default_rng(0).normal(size=(7, rows))
    x = z1 + z2 + w1 + h
    return pd.DataFrame({"y": x + w2 + h + e * z1, "x": x, "z1": z1, "z2": z2, "w1": w1, "w2": w2, "w3": w3})


def ours(rows, model=MODEL):
    data = frame(rows)

    def run():
        fit = jaxiv.fit(data, **model)
        return fit.params["x"] / fit.std_errors["x"]

    return run


def by_formula(rows):
    return ours(rows, {"formula": "y ~ 1 + w1 + w2 + w3 + [x ~ z1 + z2]"})


def theirs(rows):
    from linearmodels.iv import IV2SLS

    data = frame(rows).assign(const=1.0)

    def run():
        fit = IV2SLS(data["y"], data[["const", *MODEL["exog"]]], data["x"], data[MODEL["instruments"]]).fit()
        return fit.params["x"] / fit.std_errors["x"]

    return run


def from_file(path):
    return jaxiv.fit(path, **MODEL).nobs


def write(folder, copies):
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet

    rows = pa.Table.from_pandas(frame(500_000).round(5))
    whole = pa.concat_tables([rows] * copies)
    pyarrow.csv.write_csv(whole, folder / f"{copies}.csv")
    pyarrow.parquet.write_table(whole, folder / f"{copies}.parquet", row_group_size=500_000)


def rows():
    with process("plain") as where:
        timed = race(
            {name: (where, f"fit.{name}", 5_000_000) for name in ("ours", "by_formula", "theirs")}, 3
        )
    np.testing.assert_allclose(timed["ours"].value, timed["theirs"].value, rtol=1e-8)
    seconds = f"{timed['ours'].seconds:.2f} s against {timed['theirs'].seconds:.1f} s"
    yield (
        "5,000,000 rows: speed over linearmodels",
        f"{timed['theirs'].seconds / timed['ours'].seconds:.1f} ({seconds})",
    )
    np.testing.assert_allclose(timed["by_formula"].value, timed["ours"].value, rtol=1e-8)
    yield (
        "the same as a formula: time over that",
        f"{timed['by_formula'].seconds / timed['ours'].seconds:.2f}",
    )
    with tempfile.TemporaryDirectory() as name:
        for copies in (1, 10):
            alone(write, Path(name), copies)
        for kind in ("csv", "parquet"):
            small, large = (alone(from_file, Path(name) / f"{copies}.{kind}")[1] for copies in (1, 10))
            yield (
                f"{kind}: peak memory at 5,000,000 rows over 500,000",
                f"{large / small:.2f} ({large:.2f} GB)",
            )


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    table(["measure", "ratio"], rows())
