"""A legend that covers no data."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.transforms import Bbox

CORNERS: Any = ("lower left", "upper right", "upper left", "lower right")  # those of a falling curve first
STYLE: dict[str, Any] = {"edgecolor": "#DDDDDD", "fancybox": False, "fontsize": "small", "labelspacing": 0.3}
UNDER_THE_AXES: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4.5}
MARGIN = 1.1  # on the legend's size, because the layout may yet shrink the axes around it
HEADROOMS = (0, 0.1, 0.2, 0.3, 0.4, 0.5)  # to try above the data, as shares of the axes' height
HIGHEST_TOP = 1e300  # room above a huge error must not overflow
OF_ONE_PANEL = re.compile(r"\(([\d,]+ of [\d,]+ diverged|no estimate)\)$")  # how `Series.label` may end
LINE_OF_LEGEND = 110  # the characters that fit across a page, in the legend's small type
HANDLE_LENGTH = 9  # in characters, with the gaps around it


class Drawn(NamedTuple):
    """Something on the axes, in pixels."""

    path: Path
    kind: Literal["points", "line", "area"]

    def meets(self, box: Bbox) -> bool:
        if box.padded(3).count_contains(self.path.vertices):
            return True
        if self.kind == "points" or not np.isfinite(self.path.vertices).any():
            return False
        return self.path.intersects_bbox(box, filled=self.kind == "area")


def legend_for_all(axes: list[Axes], _: list[Any]) -> None:
    """The legend of one plot, or one for several panels. A panel keeps the entries that hold for it alone."""
    if len(axes) == 1:
        legend(axes[0])
        return
    common: dict[str, Any] = {}
    for ax in axes:
        entries = _entries(ax)
        local = {label: handle for label, handle in entries.items() if OF_ONE_PANEL.search(label)}
        common |= {label: handle for label, handle in entries.items() if label not in local}
        if local:
            compact: Any = STYLE | {"fontsize": "x-small", "handlelength": 1.2}
            ax.legend(local.values(), local, **compact)
    if common:
        under: Any = {"loc": "outside lower center", "frameon": False, "fontsize": "small"}
        axes[0].figure.legend(common.values(), common, ncols=_columns_for(list(common)), **under)


def _columns_for(labels: Sequence[str]) -> int:
    """How many of these entries fit side by side under a figure that is a page wide."""
    longest = max(len(re.sub(r"\\[a-z]+|[$_{}]", "", label)) for label in labels)
    return max(LINE_OF_LEGEND // (longest + HANDLE_LENGTH), 1)


def legend(ax: Axes) -> None:
    """Add a legend in a free corner; or else in room made above the data; or else under the axes."""
    entries = _entries(ax)
    if not entries:
        return
    ax.autoscale_view()
    size = ax.legend(entries.values(), entries, loc=CORNERS[0], **STYLE).get_window_extent()
    corner = _make_room(ax, size)
    place = UNDER_THE_AXES if corner is None else {"loc": corner}
    ax.legend(entries.values(), entries, **place, **STYLE)


def covers_data(ax: Axes, box: Bbox) -> bool:
    """Whether a box, in pixels, overlaps any curve, mark, band or note on the axes."""
    if any(box.overlaps(note.get_window_extent()) for note in ax.texts):
        return True
    return any(drawn.meets(box) for drawn in _all_drawn(ax))


def _entries(ax: Axes) -> dict[str, Any]:
    """A handle for each label. Lines that share one differ only along a colour bar, so theirs is grey."""
    entries: dict[str, Any] = {}
    for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
        if label in entries and isinstance(handle, Line2D):
            handle = Line2D([], [])
            handle.update_from(entries[label])
            handle.set_color("#555555")
        entries[label] = handle
    return entries


def _make_room(ax: Axes, size: Bbox) -> str | None:
    """A corner that is free for a legend of this size, if need be after raising the top of the axes."""
    _, original_top = ax.get_ylim()
    to_data = (ax.transAxes + ax.transData.inverted()).transform
    tops = {room: min(to_data((0, 1 / (1 - room)))[1], HIGHEST_TOP) for room in HEADROOMS}
    if size.width < ax.bbox.width:
        for room, top in tops.items():
            if room:
                ax.set_ylim(top=top)
            for corner in CORNERS:
                if not covers_data(ax, _box_in_corner(ax, corner, size)):
                    return corner
    ax.set_ylim(top=original_top)
    return None


def _box_in_corner(ax: Axes, corner: str, size: Bbox) -> Bbox:
    gap_to_edge = ax.figure.dpi / 12  # six points
    width = MARGIN * size.width + gap_to_edge
    height = MARGIN * size.height + gap_to_edge
    left = ax.bbox.x0 if "left" in corner else ax.bbox.x1 - width
    bottom = ax.bbox.y0 if "lower" in corner else ax.bbox.y1 - height
    return Bbox.from_bounds(left, bottom, width, height)


def _all_drawn(ax: Axes) -> Iterator[Drawn]:
    for line in ax.lines:
        path = line.get_transform().transform_path(line.get_path())
        yield Drawn(path, "points" if line.get_linestyle() == "None" or len(path) == 1 else "line")
    for collection in ax.collections:
        if isinstance(collection, PathCollection):  # a scatter
            points = np.asarray(collection.get_offsets()).reshape(-1, 2)
            yield Drawn(Path(collection.get_offset_transform().transform(points)), "points")
        else:
            for path in collection.get_paths():
                yield Drawn(collection.get_transform().transform_path(path), "area")
