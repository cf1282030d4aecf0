"""Methods by name."""

from typing import Any

from distct import checks
from distct.methods.analytic import FBP
from distct.methods.base import Method
from distct.methods.parameters import parameters_of
from distct.methods.sbir import SbIR

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        FBP,
        SbIR,
    )
}


def names() -> list[str]:
    """The name of every method."""
    return list(METHODS)


def get(name: str, /, **parameters: Any) -> Method:
    """The method called `name`, with these parameters in place of its defaults."""
    method = METHODS[checks.choice("method", name, METHODS)]
    known = [parameter.name for parameter in parameters_of(method)]
    what = f"parameter of {method.name}"
    return method(
        **{checks.choice(what, k.replace("-", "_"), known): v for k, v in parameters.items()}
    )
