"""`fit`, and the `Fit` that it returns."""

import dataclasses
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import NormalDist
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxiv.core import checks, files
from jaxiv.core.errors import InputError, warn
from jaxiv.fitting.inference import infer
from jaxiv.fitting.prepare import Data, prepare
from jaxiv.fitting.readers.cells import Cells
from jaxiv.fitting.readers.missing import resolve_na_values
from jaxiv.fitting.readers.tables import Reading, as_table, from_arrays
from jaxiv.fitting.summary import Summary, summarise
from jaxiv.fitting.tracker import Tracker

METHODS = ("2sls", "otsg", "cso", "o2sls", "tosg", "s2sls", "sgmm")
PILOT = 10_000
WIDE = 'robust errors take a second pass with this many columns, so {}; use cov_type="unadjusted"'


class Fit:
    """An IV regression, in the data's own units.

    `fit` builds it, from its `tracker` and a way to read the rows `again`.

    Attributes:
        params, std_errors, tstats, pvalues: Series by name; the intercept is "const", or "Intercept".
        cov: Their covariance.
        nobs, dropped: The rows used, and those left out for a missing value.
        omitted: The generated columns that were left out as empty or redundant.
        first_stage: The partial F, its p-value and the partial R^2 of each endogenous regressor.
        distance_to_2sls: A streaming method's largest gap to exact 2SLS (SGMM: two-step GMM), in
            standard errors.
        warnings: What was warned of.
    """

    def __init__(self, tracker: Tracker, again: Iterable[tuple[np.ndarray, int]] = ()) -> None:
        from scipy.special import ndtr

        self._tracker = tracker
        self.method, self.cov_type, self.dropped = tracker.method, tracker.cov_type, tracker.dropped
        self._found = found = infer(tracker, again)
        self.params, self.cov, self.nobs, self.rsquared = found.params, found.cov, found.nobs, found.rsquared
        self.design, self.omitted, self.first_stage = found.design, found.omitted, found.first_stage
        self.distance_to_2sls, self.warnings = found.distance, found.warnings
        self.std_errors = pd.Series(
            np.sqrt(np.maximum(np.diag(self.cov), 0)), self.params.index, name="stderr"
        )
        self.tstats = (self.params / self.std_errors).rename("tstat")
        self.pvalues = (2 * ndtr(-self.tstats.abs())).rename("pvalue")
        for message in self.warnings:
            warn(message)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        reach = NormalDist().inv_cdf((1 + checks.confidence("level", level)) / 2) * self.std_errors
        return pd.DataFrame({"lower": self.params - reach, "upper": self.params + reach})

    def summary(self) -> Summary:
        columns = [self.params, self.std_errors, self.tstats, self.pvalues, self.conf_int()]
        return summarise(self._tracker, self._found, pd.concat(columns, axis=1))

    def to_dict(self) -> dict[str, Any]:
        """Plain data, ready for JSON. A number that is not finite becomes None."""

        def clean(value: Any) -> Any:
            if isinstance(value, pd.Series | pd.DataFrame):
                return {name: clean(value.loc[name]) for name in value.index}
            return None if isinstance(value, float) and not np.isfinite(value) else value

        names = ("method", "cov_type", "nobs", "dropped", "rsquared", "params", "std_errors", "tstats")
        values = {
            name: getattr(self, name) for name in (*names, "pvalues", "first_stage", "omitted", "warnings")
        }
        values |= {"conf_int": self.conf_int(), "distance_to_2sls": self.distance_to_2sls}
        return {name: clean(value) for name, value in values.items()}

    def update(self, data: Any = None, *, shuffle: bool = False, seed: int = 0, **options: Any) -> "Fit":
        """A new fit with further rows: the same as if they had all come at once. This one is unchanged.

        The formula's transforms keep what they learnt from the first rows.
        `options` are those for reading a text file; or, with no data, the arrays y, endog and so on.
        """
        if self._tracker.needs_second_pass:
            raise InputError(WIDE.format("this fit cannot take more"))
        if data is None:
            data, _ = from_arrays({role: options.pop(role) for role in self.design.terms if role in options})
        design, na_values = self._tracker.design, self._tracker.na_values
        table = as_table(data, design.sources(), options)
        if "na_values" in options:
            na_values = resolve_na_values(options["na_values"], table.columns, design.sources())
        cells = Cells(options.get("decimal"), na_values, table.delimiter)
        return _consume(self._tracker, Data(design, table, cells, self._tracker.records), shuffle, seed)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write what `load_fit` needs to carry on. It includes the last rows, up to a pilot's worth."""
        if self._tracker.needs_second_pass:
            raise InputError(WIDE.format("this fit cannot be resumed"))
        files.refuse_existing(Path(path), overwrite)
        files.write_atomically(Path(path), self._tracker.to_bytes())

    def __repr__(self) -> str:
        return self.summary()


def fit(
    data: Any = None,
    y: Any = None,
    endog: Any = None,
    instruments: Any = None,
    exog: Any = (),
    method: str = "2sls",
    *,
    formula: str | None = None,
    intercept: bool = True,
    categorical: str | Sequence[str] = (),
    cov_type: str = "robust",
    shuffle: bool = False,
    seed: int = 0,
    pilot: int = PILOT,
    **reading: Unpack[Reading],
) -> Fit:
    """IV regression on real data, read in chunks.

    >>> z, h = np.random.default_rng(0).normal(size=(2, 5000))
    >>> data = {"z": z, "x": z + h, "y": 2 * (z + h) + h}
    >>> round(float(fit(data, formula="y ~ 1 + [x ~ z]").params["x"]), 1)
    2.0

    Args:
        data: A data frame, a mapping of arrays, an iterator of those, or the path of a text, Parquet,
            Feather or Stata file, or of a Parquet folder. Leave it out to give arrays in place of names.
        y, endog, instruments, exog: Column names; "a:b" is a product. The controls in `exog` are their
            own instruments.
        method: "2sls" (exact), or the streaming "otsg", "cso", "o2sls", "tosg", "s2sls" or "sgmm".
        formula: The model in place of the columns, as in "y ~ 1 + log(w) + C(g) + [x ~ z]".
        categorical: Numeric columns to expand into dummies. Categorical types and columns of words
            always are.
        cov_type: "robust" (HC0) or "unadjusted".
        shuffle, seed: Give a streaming method the rows in random order. They are then held in memory.
        pilot: The first rows, on which a streaming method is conditioned. If the data are an iterator, a
            formula's transforms learn from these too; otherwise they learn from all the rows.
        encoding, delimiter, decimal: For a text file that does not show them.
        na_values: What marks a missing value, in place of words such as "NA" among a text file's labels:
            one value, a list or a set of them, or a dict of those by column.
        intercept: Whether there is one, unless a formula decides.
    """
    method, cov_type = (
        checks.choice("method", method, METHODS),
        checks.choice("cov_type", cov_type, ("robust", "unadjusted")),
    )
    pilot = checks.count("pilot", pilot, 2)
    roles = {"y": y, "endog": endog, "instruments": instruments, "exog": exog}
    rows = prepare(data, roles, formula, intercept, categorical, pilot, reading)
    tracker = Tracker.start(rows.design, method, cov_type, pilot)
    if tracker.needs_second_pass and not rows.table.rereadable:
        raise InputError(WIDE.format("an iterator will not do"))
    return _consume(tracker, rows, shuffle, seed)


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """The fit that `Fit.save` wrote to `path`."""
    return Fit(Tracker.load(Path(path)))


def _consume(tracker: Tracker, rows: Data, shuffle: bool, seed: int) -> Fit:
    generator = np.random.default_rng(checks.count("seed", seed, 0))
    blocks: Iterable[tuple[np.ndarray, int]]
    if checks.flag("shuffle", shuffle) and tracker.method != "2sls":
        whole, dropped = rows.whole()
        blocks = [(whole[:, generator.permutation(whole.shape[1])], dropped)]
    else:
        blocks = rows.blocks()
    tracker = tracker.feed(blocks)
    cautions = list(dict.fromkeys([*tracker.cautions, *rows.cells.cautions()]))
    tracker = dataclasses.replace(
        tracker, cautions=cautions, na_values=rows.cells.na_values, records=rows.records
    )
    return Fit(tracker, rows.blocks() if tracker.needs_second_pass else ())
