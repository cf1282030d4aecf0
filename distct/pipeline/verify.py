"""Which slabs of a store are missing or damaged."""

from distct.checks import counted
from distct.errors import SlabsFailedError
from distct.io.store import access
from distct.io.store.shards import Shards, SlabState
from distct.pipeline.resuming import states
from distct.runtime.runner import Runner


def verify(path: str, runner: Runner) -> str:
    """A line that says that all is well, or an error that names what is not."""
    store = access.open_store(path)
    found = states(Shards.of(path), runner)
    height, total = store.attrs.get("slab_height"), store.sizes["z" if "z" in store.dims else "row"]
    steps = "slices" if "z" in store.dims else "rows"
    lines = [
        f"slab {k} ({steps} {k * height}:{min((k + 1) * height, total)}) is {state.name.lower()}"
        if height
        else f"configuration {k} is {state.name.lower()}"
        for k, state in found.items()
        if state is not SlabState.WHOLE
    ]
    if lines:
        raise SlabsFailedError(
            f"Not whole: {len(lines)} of {counted(len(found), 'slab')} of {path}. Run the command "
            "that made it again, to repair it.\n" + "\n".join(lines)
        )
    return f"Checked {counted(len(found), 'slab')}: {path} is whole."
