"""What `center`, `scale`, `poly` and `bs` learn from the data, and whether later rows still suit it."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from formulaic.transforms import TRANSFORMS

from jaxiv.fitting.variables import Chunk, Transform, TransformState, complete_rows, computing

# These four are judgements. Sorted rows move the mean by 2.5 standard deviations or more between their
# halves, and rows in random order should never be warned of.
FAR_SHIFT = 1.0  # of the mean, in standard deviations
CHANCE_SHIFT = 4.0  # standard errors, which are allowed on top of that
FAR_SPREAD = 2.0  # the ratio of two standard deviations
ROWS_FOR_A_SPREAD = 200  # with fewer on either side, chance alone could give that ratio


@dataclasses.dataclass(frozen=True)
class ArgumentRecord:
    """A transform's argument in the rows that the transform learnt from, and in all the rows of the fit.

    Attributes:
        learnt_rows, learnt_mean, learnt_variance: Of the rows that it learnt from. Older saved fits may lack
            the variance.
        rows, deviations, squares: Of all the rows: their number, and the sums of their deviations from
            `learnt_mean` and of the squares of those.
    """

    learnt_rows: int
    learnt_mean: float
    learnt_variance: float | None
    rows: int = 0
    deviations: float = 0.0
    squares: float = 0.0

    def add(self, values: np.ndarray) -> Self:
        """The record with the argument's values in further rows."""
        deviations = values - self.learnt_mean
        return dataclasses.replace(
            self,
            rows=self.rows + len(values),
            deviations=self.deviations + float(deviations.sum()),
            squares=self.squares + float(deviations @ deviations),
        )

    def departure(self, of_mean: bool, of_spread: bool) -> str | None:
        """How the later rows differ from those that were learnt from, in words; None unless they are far."""
        later_rows = self.rows - self.learnt_rows
        if later_rows <= 0 or (self.learnt_variance is None and later_rows < ROWS_FOR_A_SPREAD):
            return None
        shift = self.deviations / later_rows
        later_squares = self.squares - self.learnt_rows * (self.learnt_variance or 0.0)
        later_spread = math.sqrt(max(later_squares / later_rows - shift**2, 0.0))
        spread = later_spread if self.learnt_variance is None else math.sqrt(self.learnt_variance)

        standard_error = max(spread, later_spread) * math.sqrt(1 / self.learnt_rows + 1 / later_rows)
        rounding = 1e-12 * abs(self.learnt_mean)
        if of_mean and abs(shift) > FAR_SHIFT * spread + CHANCE_SHIFT * standard_error + rounding:
            return f"a mean of {self.learnt_mean:.6g}, and later rows have {self.learnt_mean + shift:.6g}"
        has_spreads = min(self.learnt_rows, later_rows) >= ROWS_FOR_A_SPREAD
        if of_spread and has_spreads and max(spread, later_spread) > FAR_SPREAD * min(spread, later_spread):
            return f"a standard deviation of {spread:.3g}, and later rows have {later_spread:.3g}"
        return None


RecordsByTransform = Mapping[str, ArgumentRecord]  # by the names that `_named_vectors` gives


def learn(
    transforms: Sequence[Transform], read_chunks: Callable[[], Iterable[Chunk]]
) -> tuple[TransformState, RecordsByTransform] | None:
    """Let each transform learn from all the rows that have its argument, as in formulaic and R.

    The chunks are read once, and once more for each level at which one transform is inside another. The
    result is None if some transform has no row to learn from.
    """
    state: TransformState = {}
    records = {}
    for depth in sorted({transform.argument.depth for transform in transforms}):
        learners = [transform for transform in transforms if transform.argument.depth == depth]
        parts: dict[str, list[Any]] = {transform.text: [] for transform in learners}
        for chunk in read_chunks():
            for transform in learners:
                parts[transform.text] += _argument_values(transform, chunk, state)
        for transform in learners:
            if not parts[transform.text]:
                return None
            values = _joined(parts.pop(transform.text))
            with computing(transform.text):
                transform.apply(values, state)
            for name, vector in _named_vectors(transform, values).items():
                records[name] = ArgumentRecord(len(vector), float(vector.mean()), float(vector.var()))
    return state, records


def record_rows(
    records: RecordsByTransform, transforms: Iterable[Transform], chunk: Chunk, state: TransformState
) -> RecordsByTransform:
    """The records, with the rows of one more chunk."""
    updated = dict(records)
    for transform in transforms:
        if not _records_of(transform, records):
            continue
        for values in _argument_values(transform, chunk, state):
            for name, vector in _named_vectors(transform, values).items():
                updated[name] = records[name].add(vector)
    return updated


def departure_warnings(transforms: Iterable[Transform], records: RecordsByTransform) -> Iterator[str]:
    """A warning for each transform whose later rows are far from those that it learnt from."""
    for transform in transforms:
        departures = (
            record.departure(*_what_it_learns(transform)) for record in _records_of(transform, records)
        )
        departure = next(filter(None, departures), None)
        if departure is not None:
            yield (
                f"{transform.text} keeps what it learnt from the first rows, which have {departure}. The "
                "coefficients refer to those first rows; to learn from all, fit one file or data frame"
            )


def records_from_state(state: TransformState, rows: int) -> RecordsByTransform:
    """Records for a fit that was saved without them, from what its transforms learnt on about so many rows.

    A spline has none: its state holds no mean, and by default it refuses a row beyond its bounds.
    """
    records = {}
    for text, learnt in state.items():
        if "alpha" in learnt:  # an orthogonal polynomial
            mean = learnt["alpha"][0]
            variance = learnt["norms2"][1] / learnt["norms2"][0]
        elif isinstance(learnt.get("center"), float):
            mean = learnt["center"]
            variance = learnt["scale"] ** 2 if isinstance(learnt["scale"], float) else None
        else:
            continue
        records[text] = ArgumentRecord(rows, mean, variance, rows=rows, squares=rows * (variance or 0.0))
    return records


def _what_it_learns(transform: Transform) -> tuple[bool, bool]:
    """Whether the transform takes its location from the data, and its spread, or its options fix them."""
    signature = inspect.signature(TRANSFORMS[transform.function])
    call = signature.bind(None, *transform.options, **transform.named_options)
    call.apply_defaults()
    options = call.arguments
    match transform.function:
        case "center":
            return True, False
        case "scale" | "standardize":
            return options["center"] is True, options.get("scale", options.get("rescale")) is True
        case "poly":
            return not options["raw"], not options["raw"]
    has_free_knots = bool(options["df"]) or None in (options["lower_bound"], options["upper_bound"])
    return has_free_knots, has_free_knots


def _argument_values(transform: Transform, chunk: Chunk, state: TransformState) -> list[Any]:
    """The transform's argument in the rows of a chunk where it is finite: one item, or none for no rows."""
    present, is_present = complete_rows(chunk, transform.argument.inputs)
    if not is_present.any():
        return []
    with computing(transform.text):
        values = transform.argument.evaluate(present, state)
    if isinstance(values, dict):  # the columns of a spline
        return [dict(values)]
    values = np.asarray(values, np.float64)
    is_finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    return [values[is_finite]] if is_finite.any() else []


def _joined(parts: list[Any]) -> Any:
    """An argument's values in several chunks, as those of one."""
    if isinstance(parts[0], dict):
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return np.concatenate(parts)


def _named_vectors(transform: Transform, values: Any) -> dict[str, np.ndarray]:
    """An argument's values under the transform's text. If it has several columns, each adds its number."""
    if isinstance(values, dict):
        columns = list(values.values())
    elif values.ndim == 1:
        return {transform.text: values}
    else:
        columns = list(values.T)
    return {f"{transform.text}[{number}]": np.asarray(column) for number, column in enumerate(columns)}


def _records_of(transform: Transform, records: RecordsByTransform) -> list[ArgumentRecord]:
    """The record of each column of the transform's argument. An older saved fit may have none."""
    return [
        record
        for name, record in records.items()
        if name == transform.text or name.startswith(f"{transform.text}[")
    ]
