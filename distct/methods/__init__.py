"""The reconstruction methods. Each is a frozen dataclass whose fields are its parameters."""

from distct.methods.analytic import FBP
from distct.methods.base import Method
from distct.methods.registry import get, names
from distct.methods.sbir import SbIR

__all__ = ["FBP", "Method", "SbIR", "get", "names"]
