"""The reconstruction methods. Each is a frozen dataclass whose fields are its parameters."""

from distct.methods.analytic import FBP, FDK, Direct
from distct.methods.auto import Auto
from distct.methods.base import Method
from distct.methods.papers.airr import AIRR
from distct.methods.papers.art import ART
from distct.methods.papers.art_tv import ARTTV, PICCS
from distct.methods.papers.irr import IRR, IRRTV
from distct.methods.papers.ray_pairs import RayPair, RayScale
from distct.methods.papers.sbir import SbIR
from distct.methods.registry import get, names
from distct.methods.simultaneous import CGLS, SART, SIRT
from distct.methods.tv import TV

__all__ = [
    "AIRR",
    "ART",
    "ARTTV",
    "CGLS",
    "FBP",
    "FDK",
    "IRR",
    "IRRTV",
    "PICCS",
    "SART",
    "SIRT",
    "TV",
    "Auto",
    "Direct",
    "Method",
    "RayPair",
    "RayScale",
    "SbIR",
    "get",
    "names",
]
