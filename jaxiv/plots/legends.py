"""A legend that covers no data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.transforms import Bbox

CORNERS: Any = ("lower left", "upper right", "upper left", "lower right")
STYLE: dict[str, Any] = {"edgecolor": "#DDDDDD", "fancybox": False, "fontsize": "small", "labelspacing": 0.3}
MARGIN = 1.1  # the axes may yet shrink around it
ROOMS = (0, 0.1, 0.2, 0.3, 0.4, 0.5)  # above the data, as shares of the axes' height


def legend(ax: Axes) -> None:
    """In a free corner; or else in room made above the data; or else under the axes."""
    entries: dict[str, Any] = {}
    for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
        if label in entries and isinstance(handle, Line2D):  # it stands for a whole colour scale
            handle = Line2D([], [])
            handle.update_from(entries[label])
            handle.set_color("#555555")
        entries[label] = handle
    if not entries:
        return
    ax.autoscale_view()
    to_data, top = (ax.transAxes + ax.transData.inverted()).transform, ax.get_ylim()[1]
    tops = [min(to_data((0, 1 / (1 - room)))[1], 1e300) for room in ROOMS]
    size = ax.legend(entries.values(), entries, loc=CORNERS[0], **STYLE).get_window_extent()
    pad, whole = ax.figure.dpi / 12, ax.bbox
    width, height = MARGIN * size.width + pad, MARGIN * size.height + pad
    for room, higher in zip(ROOMS, tops, strict=True) if size.width < whole.width else ():
        if room:
            ax.set_ylim(top=higher)
        for corner in CORNERS:
            left = whole.x0 if "left" in corner else whole.x1 - width
            bottom = whole.y0 if "lower" in corner else whole.y1 - height
            if not covers_data(ax, Bbox.from_bounds(left, bottom, width, height)):
                ax.legend(entries.values(), entries, loc=corner, **STYLE)
                return
    ax.set_ylim(top=top)
    ax.legend(
        entries.values(), entries, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4.5, **STYLE
    )


def covers_data(ax: Axes, box: Bbox) -> bool:
    """`box` is in pixels."""
    notes = (note.get_window_extent() for note in ax.texts)
    return any(map(box.overlaps, notes)) or any(_meets(path, filled, box) for path, filled in _drawn(ax))


def _drawn(ax: Axes) -> Iterator[tuple[Path, bool | None]]:
    """In pixels, each with whether it is filled; or None for single points."""
    for line in ax.lines:
        path = line.get_transform().transform_path(line.get_path())
        yield path, None if line.get_linestyle() == "None" or len(path) == 1 else False
    for many in ax.collections:
        if isinstance(many, PathCollection):
            yield (
                Path(many.get_offset_transform().transform(np.asarray(many.get_offsets()).reshape(-1, 2))),
                None,
            )
        else:
            yield from ((many.get_transform().transform_path(path), True) for path in many.get_paths())


def _meets(path: Path, filled: bool | None, box: Bbox) -> bool:
    if box.padded(3).count_contains(path.vertices):
        return True
    return filled is not None and bool(np.isfinite(path.vertices).any()) and path.intersects_bbox(box, filled)
