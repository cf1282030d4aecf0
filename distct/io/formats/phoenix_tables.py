"""The tables beside a phoenix .pca: the protocol .pcp and the job .pcj, with a line a view."""

from pathlib import Path

import numpy as np

from distct.diagnostics import report
from distct.geometry import Floats
from distct.io.formats.raw import ROUNDING_DEG
from distct.io.formats.scanner_header import Header, find_sibling
from distct.io.formats.tables import columns_of

_PLAY = 0.02  # mm that an axis at rest may seem to move

_UNFOLLOWED = dict.fromkeys(("xs", "zs"), "a shift of the object for each view")
_UNFOLLOWED |= dict.fromkeys(("yd", "zd"), "a detector that moves up or along the beam")
_COLUMNS = "|".join(("imgnr", "rotpos", "rs", "use", "xdshift", "xd", "ys", *_UNFOLLOWED))


class PerViewTables:
    """What the tables say of each of a header's `views`. A movement that is unusable is refused."""

    def __init__(self, header: Header, views: int) -> None:
        self._header, self._views, self._columns = header, views, dict[str, Floats]()
        for suffix in (".pcp", ".pcj"):
            if table := find_sibling(header.path, header.path.stem + suffix):
                self._columns |= self._read(table)

    def _read(self, table: Path) -> dict[str, Floats]:
        columns = {name: np.array(values) for name, values in columns_of(table, _COLUMNS).items()}
        moving = [name for name, values in columns.items() if np.ptp(values) > _PLAY]
        for name in filter(_UNFOLLOWED.__contains__, moving):
            self._header.refuse(f"the column {name.upper()} of {table.name}", _UNFOLLOWED[name])
        length = min(map(len, columns.values()), default=0)
        numbers = columns.get("imgnr", np.arange(length))[:length]
        # An image that was taken again is listed again, and its last line counts.
        line_of = {number - numbers.min(): line for line, number in enumerate(numbers)}
        if len(line_of) <= self._views + 1 and all(k in line_of for k in range(self._views)):
            lines = [line_of[k] for k in range(self._views)]
            return {name: values[lines] for name, values in columns.items()}
        mismatch = f"{table.name} lists {len(line_of)} images for the {self._views} of the scan"
        if "ys" in moving:
            self._header.refuse(f"the column YS; {mismatch}", "a helical orbit")
        if table.stat().st_size:
            report("unused_table", "untrusted", f"{mismatch}, so it is not used.")
        return {}

    def angles(self, nominal: Floats) -> Floats:
        """The tables' angles, or the `nominal` ones where the tables only round those."""
        for name in ("rotpos", "rs"):
            if (listed := self._moving(name, 0)) is not None:
                listed = np.unwrap(listed, period=360)
                if abs(listed - nominal).max() > ROUNDING_DEG:
                    return listed
        return nominal

    def heights(self) -> Floats | None:
        """The object's height in mm about the middle of its travel, if it changes."""
        listed = self._moving("ys", _PLAY)
        return None if listed is None else listed - (listed.min() + listed.max()) / 2

    def shifts(self, pitch: float) -> Floats | None:
        """The detector's shift in columns, if it changes. mm are surer than pixels once binned."""
        listed = self._moving("xd", _PLAY)
        return self._moving("xdshift", 0) if listed is None else (listed / pitch).round(3)

    def used(self) -> Floats:
        """1 for each view that the scanner marks as fit for use, and else 0."""
        return self._columns.get("use", np.ones(self._views))

    def _moving(self, name: str, play: float) -> Floats | None:
        listed = self._columns.get(name)
        return listed if listed is not None and np.ptp(listed) > play else None
