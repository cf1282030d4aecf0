import os
import sys
import threading
import webbrowser
from typing import Annotated

import typer

from distct.cli import options, say


def view(
    store: Annotated[
        str, typer.Argument(help="Any volume that `flaws` takes, or an unfinished store.")
    ],
    port: Annotated[
        int,
        typer.Option(
            min=0,
            max=65535,
            metavar="N",
            show_default=False,
            help="The port on 127.0.0.1. By default, a free one.",
        ),
    ] = 0,
    voxel_size: options.VoxelSize = None,
) -> None:
    """Look through a volume and its flaws in a browser."""
    from distct.cli.volumes import voxel_size_from
    from distct.view.viewer.server import serve

    serve(store, port, _show_url_and_open_browser, voxel_size_from(voxel_size))


def _show_url_and_open_browser(url: str) -> None:
    print(url, flush=True)
    say("Open that address in a browser. Ctrl-C stops the viewer.")
    # Without a desktop, Python would start a text browser, which can't show the page.
    has_desktop = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
    if has_desktop and sys.stdout.isatty():
        # Some browsers' commands return only when they close.
        threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()
