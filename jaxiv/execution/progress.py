"""Progress reports: a bar on a terminal, or calls to a function."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from jaxiv.engine.devices.distributed import leads

Progress = bool | Callable[[int, int], None]


@contextlib.contextmanager
def reporting(progress: Progress, total: int, unit: str = " steps") -> Iterator[Callable[..., None]]:
    """Gives `report(amount, restored=False)`. Restored work is done, but says nothing about the pace."""
    bar: Any = None
    if progress is True and leads():
        from tqdm.auto import tqdm

        layout = "{percentage:3.0f}%|{bar}| {rate_fmt}, {elapsed} so far, {remaining} left"
        # disable=None keeps it quiet when the output is piped.
        bar = tqdm(total=total, unit=unit, unit_scale=True, bar_format=layout, disable=None, miniters=1)
    done = 0

    def report(amount: int, restored: bool = False) -> None:
        nonlocal done
        done += amount
        if callable(progress) and amount:
            progress(done, total)
        if bar is None or bar.disable:
            return
        if restored:  # moved without an update, so that it does not count towards the bar's rate
            bar.n += amount
            bar.initial += amount
            bar.last_print_n += amount
        else:
            bar.update(amount)

    try:
        yield report
    finally:
        if bar is not None:
            bar.close()
