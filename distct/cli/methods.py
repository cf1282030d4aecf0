import inspect
from typing import Annotated

import typer


def methods(
    name: Annotated[str | None, typer.Argument(help="Show this method alone, in full.")] = None,
) -> None:
    """List the methods and their parameters."""
    from distct.methods import registry
    from distct.parameters import parameters_of

    for method in registry.METHODS.values() if name is None else [type(registry.get(name))]:
        about = inspect.getdoc(method) or ""
        print(f"{method.name}: {about if name else about.splitlines()[0]}")
        for parameter in parameters_of(method):
            print(f"    {parameter.name}={str(parameter.default).lower()}  ({parameter.accepts})")
            print(f"        {parameter.meaning}")
        print()
