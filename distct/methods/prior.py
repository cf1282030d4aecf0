"""A prior image, as the user gives it."""

import os
from dataclasses import dataclass
from typing import Any, Self

from distct import checks
from distct.parameters import CustomValue


@dataclass(frozen=True, eq=False)
class Prior(CustomValue):
    """An earlier image of the object. The pipeline hands each slab its slices."""

    ACCEPTS = "an array or a volume store's path"
    image: Any

    @classmethod
    def from_user(cls, value: Any) -> Self:
        if isinstance(value, cls):
            return value
        if isinstance(value, str | os.PathLike):
            return cls(os.fspath(value))
        value = getattr(value, "mu", value)  # A volume dataset stands for its image.
        return cls(value if hasattr(value, "chunks") else checks.real_array("prior", value))

    def __str__(self) -> str:
        return self.image if isinstance(self.image, str) else f"an array, {self.image.shape}"
