"""What `center`, `scale`, `poly` and `bs` learn from the data, and whether later rows still suit it."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from formulaic.transforms import TRANSFORMS

from jaxiv.fitting.variables import Columns, Transform, TransformState, complete_rows, computing

# These four are judgements. Sorted rows move the mean by 2.5 standard deviations or more between their
# halves, and rows in random order should never be warned of.
FAR_SHIFT = 1.0  # of the mean, in standard deviations
CHANCE_SHIFT = 4.0  # standard errors, which are allowed on top of that
FAR_SPREAD = 2.0  # the ratio of two standard deviations
ROWS_FOR_A_SPREAD = 200


@dataclasses.dataclass(frozen=True)
class ArgumentRecord:
    """A transform's argument in the rows that the transform learnt from, and in all the rows of the fit.

    Attributes:
        learnt_rows, learnt_mean, learnt_variance: Of the first. Older saved fits may lack the variance.
        rows, deviations, squares: Of the second: their number, and the sums of their deviations from
            `learnt_mean` and of the squares of those.
    """

    learnt_rows: int
    learnt_mean: float
    learnt_variance: float | None
    rows: int = 0
    deviations: float = 0.0
    squares: float = 0.0

    def add(self, values: np.ndarray) -> Self:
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


Records = Mapping[str, ArgumentRecord]  # by the transform's text


def learn(
    transforms: Sequence[Transform], read_chunks: Callable[[], Iterable[Columns]]
) -> tuple[TransformState, Records] | None:
    """Let each transform learn from all the rows that have its argument, as in formulaic and R.

    The chunks are read once, and once more for each level at which one transform is inside another. The
    result is None if some transform has no row to learn from.
    """
    state: TransformState = {}
    records = {}
    for depth in sorted({transform.argument.depth for transform in transforms}):
        learners = [transform for transform in transforms if transform.argument.depth == depth]
        parts: dict[str, list[Any]] = {transform.text: [] for transform in learners}
        for columns in read_chunks():
            for transform in learners:
                parts[transform.text] += _argument_values(transform, columns, state)
        for transform in learners:
            if not parts[transform.text]:
                return None
            values = _joined(parts.pop(transform.text))
            with computing(transform.text):
                transform.apply(values, state)
            if _is_vector(values):
                records[transform.text] = ArgumentRecord(
                    len(values), float(values.mean()), float(values.var())
                )
    return state, records


def record_rows(
    records: Records, transforms: Iterable[Transform], columns: Columns, state: TransformState
) -> Records:
    """The records, with the rows of one more chunk."""
    updated = dict(records)
    for transform in transforms:
        if transform.text in records:
            for values in _argument_values(transform, columns, state):
                updated[transform.text] = records[transform.text].add(values)
    return updated


def departure_warnings(transforms: Iterable[Transform], records: Records) -> Iterator[str]:
    """A warning for each transform whose later rows are far from those that it learnt from."""
    for transform in transforms:
        if transform.text not in records:
            continue
        record = records[transform.text]
        if departure := record.departure(*_what_it_learns(transform)):
            yield (
                f"{transform.text} keeps what it learnt from the first rows, which have {departure}. The "
                "coefficients refer to those first rows; to learn from all, fit one file or data frame"
            )


def records_from_state(state: TransformState, rows: int) -> Records:
    """Records for a fit that was saved without them, from what its transforms learnt on about so many rows.

    A spline has none: its state holds no mean, and by default it refuses a row beyond its bounds.
    """
    records = {}
    for text, learnt in state.items():
        if "alpha" in learnt:  # an orthogonal polynomial
            mean, variance = learnt["alpha"][0], learnt["norms2"][1] / learnt["norms2"][0]
        elif isinstance(learnt.get("center"), float):
            mean = learnt["center"]
            variance = learnt["scale"] ** 2 if isinstance(learnt["scale"], float) else None
        else:
            continue
        records[text] = ArgumentRecord(rows, mean, variance, rows, 0.0, rows * (variance or 0.0))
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


def _argument_values(transform: Transform, columns: Columns, state: TransformState) -> list[Any]:
    """The transform's argument in the rows of a chunk where it is finite: one item, or none for no rows."""
    present, is_present = complete_rows(columns, transform.argument.sources)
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
    if isinstance(parts[0], dict):
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return np.concatenate(parts)


def _is_vector(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.ndim == 1
