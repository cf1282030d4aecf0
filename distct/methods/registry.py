"""Methods by name."""

from typing import Any

from distct import checks
from distct.errors import InputError
from distct.methods import analytic, auto, simultaneous, tv
from distct.methods.base import Method
from distct.methods.papers import airr, art, art_tv, irr, ray_pairs, sbir
from distct.operators.setup import Setup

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


def method_from(given: str | Method) -> Method:
    """The method that a caller gave, by its name or as itself."""
    method = get(given) if isinstance(given, str) else given
    if not isinstance(method, Method):
        raise InputError(f"method must be a name or come from methods.get, not {given!r}.")
    return method


def require_serves(method: Method, setup: Setup) -> None:
    """Refuse, by name, a method that can't reconstruct this setup."""
    if setup.geometry.crosses_slices and not method.serves_cones:
        able = ", ".join(name for name, other in METHODS.items() if other.serves_cones)
        raise InputError(f"{method.name} can't reconstruct a cone beam. Choose from: {able}.")
    method.check(setup)


def get(name: str, /, **parameters: Any) -> Method:
    """The method called `name`, with these parameters in place of its defaults.

    Args:
        name: One of `names()`, in any letter case.
        **parameters: Values, or text as on the command line. `distct methods` lists them.
    """
    method = METHODS[checks.choice("method", str(name).replace("_", "-"), METHODS)]
    return method(**method.by_field_name(parameters))
