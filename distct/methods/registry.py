"""Methods by name."""

from typing import Any

from distct import checks
from distct.methods import airr, analytic, art, art_tv, auto, irr, ray_pairs, sbir, simultaneous, tv
from distct.methods.base import Method

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        auto.Auto,
        analytic.FBP,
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


def get(name: str, /, **parameters: Any) -> Method:
    """The method called `name`, with these parameters in place of its defaults."""
    method = METHODS[checks.choice("method", str(name).replace("_", "-"), METHODS)]
    return method(**method.spelt(parameters))
