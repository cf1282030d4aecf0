"""Scanners whose files distct knows but does not read, so that an error can show the way."""

import re
from pathlib import Path

from distct.errors import InputError
from distct.io.formats import bare, text

_ZEISS_SUFFIXES = (".txrm", ".xrm", ".txm")
_ROOT = re.compile(r"<(?:\w+:)?([a-z]\w*)", re.IGNORECASE)
# By how the name of an XML file's root begins: the maker, and what its user has to do.
_XML_ROOTS = {
    "conebeamscanparameter": ("Comet YXLON", "Describe the projections in a scan.toml"),
    "scandocupara": (
        "Diondo",
        f"Describe its bare frames in a scan.toml, with a line like {bare.EXAMPLE}",
    ),
}


def refuse_if_known(path: Path) -> None:
    """Raise an error that names the maker, if the file is one of theirs."""
    if path.suffix.lower() in _ZEISS_SUFFIXES:
        advice = "Export the projections as TIFF images, and describe them in a scan.toml"
        raise _refusal(path, "Zeiss Xradia", advice)
    start = re.sub(r"<!--.*?-->", "", text.read_start(path), flags=re.DOTALL).lstrip()
    root = _ROOT.search(start) if start.startswith("<") else None
    for name, (maker, advice) in _XML_ROOTS.items():
        if root and root[1].lower().startswith(name):
            raise _refusal(path, maker, advice)


def _refusal(path: Path, maker: str, advice: str) -> InputError:
    return InputError(
        f"{path} is from a {maker} scanner, whose own files distct does not read. {advice}. Give "
        "the distances, the pitch and the angles there, as docs/formats.md shows."
    )
