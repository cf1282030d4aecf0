"""Methods by name."""

from typing import Any

from distct import checks
from distct.errors import InputError
from distct.geometry import ConeBeam
from distct.methods import airr, analytic, art, art_tv, auto, irr, ray_pairs, sbir, simultaneous, tv
from distct.methods.base import Method
from distct.operators.tables import Setup

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        auto.Auto,
        analytic.FBP,
        analytic.FDK,
        analytic.Direct,
        sbir.SbIR,
        tv.TV,
        simultaneous.SIRT,
        simultaneous.SART,
        simultaneous.CGLS,
        art.ART,
        art_tv.ARTTV,
        art_tv.PICCS,
        irr.IRR,
        irr.IRRTV,
        airr.AIRR,
        ray_pairs.RayScale,
        ray_pairs.RayPair,
    )
}


def names() -> list[str]:
    """The name of every method."""
    return list(METHODS)


def require_serves(method: Method, setup: Setup) -> None:
    """Refuse, by name, a method that can't reconstruct this setup."""
    if isinstance(setup.geometry, ConeBeam) and not method.serves_cones:
        able = ", ".join(name for name, other in METHODS.items() if other.serves_cones)
        raise InputError(f"{method.name} can't reconstruct a cone beam. Choose from: {able}.")
    method.check(setup)


def get(name: str, /, **parameters: Any) -> Method:
    """The method called `name`, with these parameters in place of its defaults."""
    method = METHODS[checks.choice("method", str(name).replace("_", "-"), METHODS)]
    return method(**method.spelt(parameters))
