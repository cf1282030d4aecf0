"""The names and the text by which stores, checkpoints and batches know their values again.

Released stores hold these keys, and digests of this text, so neither may ever change.
"""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

_LINE = 68  # The items on one line of an array, each with its comma and space, fit into this.


class Text(str):
    """A value that has been written out already."""


class Form:
    """How one dataclass is stored, whatever it and its fields are called.

    A field that the form does not list comes last, and only if it is not at its default.

    Args:
        title: The name in its text.
        keys: The stored keys, in order. One that ends in "?" is left out at its field's default.
        omitted: The fields that are never stored.
        renamed: For a key whose field has another name, that name.
    """

    def __init__(self, title: str, keys: str = "", omitted: str = "", /, **renamed: str) -> None:
        self._title, self._omitted = title, omitted.split()
        self._required = {key for key in keys.split() if not key.endswith("?")}
        self._names = {key: renamed.get(key, key) for key in keys.replace("?", "").split()}

    def stored(self, value: Any) -> dict[str, Any]:
        """The fields of `value`, by their keys."""
        fields = {field.name: field for field in dataclasses.fields(value)}
        known = {*self._names.values(), *self._omitted}
        names = self._names | {name: name for name in fields if name not in known}
        return {
            key: getattr(value, name)
            for key, name in names.items()
            if key in self._required or not _is_default(getattr(value, name), fields[name])
        }

    def arguments(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """The inverse of `stored`, for the class's constructor."""
        return {self._names.get(key, key): item for key, item in stored.items()}

    def text(self, value: Any, **changes: object) -> Text:
        """What stands for `value` in a digest. `changes` replace the values of some keys."""
        items = (f"{key}={_text(item)}" for key, item in (self.stored(value) | changes).items())
        return Text(f"{self._title}({', '.join(items)})")


_CIRCLE = "columns angles_deg pitch center shifts?"
_FAN = f"{_CIRCLE} source_to_axis source_to_detector"
_PANEL = "rows row_pitch center_row lift_per_turn? heights? tilt_deg? roll_deg?"
_VECTORS = "sources detector_centers column_steps"
BEAMS = {
    "parallel": Form("ParallelBeam", _CIRCLE),
    "fan": Form("FanBeam", _FAN),
    "cone": Form("ConeBeam", f"{_FAN} {_PANEL}"),
    "vector": Form("VectorBeam", f"columns {_VECTORS}"),
    "vector-cone": Form("VectorCone", f"columns rows {_VECTORS} row_steps"),
}

# A volume and its checkpoints. What a finding does is stored, so its switch need not be.
STEPS = Form(
    "Steps",
    "flat_field repair dead_pixels zingers stripes beam_hardening find_direction",
    "number_type bad_fields bad_patches bad_frames starved_rays exposure "
    "find_angles find_roll find_shifts find_tilt align check blur glare scatter",
)
CHAIN = Form("Chain", "steps values views_before_flat open_beam axis_column", "precorrections")
PRECORRECTIONS = Form(
    "Mends",
    "recoding? lit_darks? unlit_flats? patches? floor? exposure? spares_edges? spares_texture?",
)
GRID = Form("Grid", "size pixel_size slices?")
TUNING = Form(
    "Tuning",
    "computed_size choice? spare_slices? deblurred? main_mu? resolution? smallest_flaw? "
    "field_radius?",
)
CHOICE = Form("Choice", "method alpha held_out_error reason")
BLOCK = Form("Block", "slices rows views")

# A batch's records, and a study's voids.
VOLUME_OPTIONS = Form("Request", "method reading size pixel_size slices region?")
READ_OPTIONS = Form("Reading", "views view_count rows bin pitch center preprocess")
LOCATION = Form("Source", "key path stem")
RESULT = Form(
    "Result",
    "stamps diagnostics length_unit voxel porosity flaws largest smallest_flaw? longest_flaw? "
    "inspection? ruling? excess? diameter_limits?",
    stamps="signatures",
)
SIGNATURES = Form("Stamps", "request scan files of_files volume")
FLAW = Form("Flaw", "diameter kind x y z length? width? is_open?")
RULING = Form("Ruling", "breaches doubts omissions")
PLANTING = Form("Planting", "diameters count seed")


def digest(*values: object) -> str:
    """A short name for plain values, which is the same in every process and every release."""
    return hashlib.sha256(_text(values).encode()).hexdigest()[:32]


def _is_default(value: object, field: dataclasses.Field[Any]) -> bool:
    factory = field.default_factory
    default = field.default if factory is dataclasses.MISSING else factory()
    return not isinstance(value, np.ndarray) and bool(value == default)


def _text(value: object) -> str:
    """Python's literals, and NumPy's values as NumPy 2.3 prints them by default."""
    match value:
        case Text():
            return value
        case np.float64() | np.integer():
            return f"np.{value.dtype.name}({value.item()!r})"
        case np.generic():
            return _text(value.item())
        case None | int() | float() | str() | range():
            return repr(value)
        case tuple():
            return f"({', '.join(map(_text, value))}{',' * (len(value) == 1)})"
        case list():
            return f"[{', '.join(map(_text, value))}]"
        case Mapping():
            return "{" + ", ".join(f"{_text(k)}: {_text(v)}" for k, v in value.items()) + "}"
        case np.ndarray(ndim=1) if value.dtype.kind == "i":
            return _array_text(value.tolist())
    raise TypeError(f"A {type(value).__name__} has no stored form. Give it a Form.")


def _array_text(numbers: list[int]) -> str:
    if not numbers:
        return "array([], dtype=int64)"
    width = max(len(str(number)) for number in numbers)
    items, count = [f"{number:{width}}" for number in numbers], _LINE // (width + 2)
    lines = (", ".join(items[k : k + count]) for k in range(0, len(items), count))
    return "array([" + ",\n       ".join(lines) + "])"
