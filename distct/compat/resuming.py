"""Compare a job with a store that records less than a new one does."""

from collections.abc import Mapping
from typing import Any

from distct.io.store.shards import finished_slabs


def settings_known_to(held: Mapping[str, Any], wanted: dict[str, Any]) -> dict[str, Any]:
    """`wanted`, without the steps that came after the store was begun, unless given a number."""
    if "preprocess" not in held or "preprocess" not in wanted:
        return wanted
    steps = wanted["preprocess"]
    given = {name: value for name, value in steps.items() if isinstance(value, float)}
    return wanted | {"preprocess": {name: steps.get(name) for name in held["preprocess"]} | given}


def may_be_of_same_files(
    held: Mapping[str, Any], findings: Mapping[str, Any], laid_out: str | None
) -> bool:
    """Whether a store that has no `input_files` may come from the files that gave `findings`.

    It may if it found the same, or if the store `laid_out` has finished slabs, since those will be
    compared with their rows. Releases have counted "reversed" from either direction of the table.
    """
    found = {key: value for key, value in held.get("findings", {}).items() if key != "reversed"}
    return found.items() <= findings.items() or bool(laid_out and finished_slabs(laid_out).any())
