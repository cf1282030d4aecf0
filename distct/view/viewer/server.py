"""Serve one volume to a browser on this machine. No request names a file."""

import asyncio
import contextlib
import functools
import os
import socket
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from importlib import resources
from typing import Any

from aiohttp import web

from distct.arithmetic import ceil_div
from distct.errors import DistctError, InputError
from distct.io.paths import absolute_location
from distct.io.volumes.opening import VoxelSize
from distct.view.viewer.planes import Level, PlaneReader, Values
from distct.view.viewer.store import ViewedVolume, viewed

HOST = "127.0.0.1"
_STORE = web.AppKey("store", ViewedVolume)
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_SECONDS_TO_STOP = 0.2


def serve(
    store: str, port: int, on_ready: Callable[[str], None], voxel_size: VoxelSize = None
) -> None:
    """Serve until interrupted, and call `on_ready` with the page's URL. Port 0 is any free one."""
    app = application(store, voxel_size)
    try:
        listener = socket.create_server((HOST, port))
    except OSError as error:
        cause = os.strerror(error.errno or 0)
        raise InputError(f"Can't listen on port {port} ({cause}). Choose another.") from error
    url = f"http://{HOST}:{listener.getsockname()[1]}/"
    with listener:
        how: dict[str, Any] = {"shutdown_timeout": _SECONDS_TO_STOP, "access_log": None}
        web.run_app(app, sock=listener, print=lambda _: on_ready(url), **how)


def application(store: str, voxel_size: VoxelSize = None) -> web.Application:
    """The page's files, and the routes from which it gets the volume."""
    app = web.Application(middlewares=[_same_origin_guard])
    app[_STORE] = viewed(absolute_location(store), voxel_size)
    for file in (resources.files(__package__) / "static").iterdir():
        if kind := _TYPES.get(file.name.rpartition(".")[2]):
            route = "/" + file.name.removesuffix("index.html")
            app.router.add_get(route, functools.partial(_serve_static, file.read_bytes(), kind))
    app.router.add_get("/state", _serve_state)
    app.router.add_get("/slice", _serve_slice)
    app.router.add_get("/sides", _serve_side_planes)
    app.router.add_get("/flaws", _serve_flaws)
    app.router.add_post("/flaws", _serve_flaws)
    app.router.add_get("/surfaces", _serve_surfaces)
    return app


@web.middleware
async def _same_origin_guard(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
    """A page of another site may send requests here, or point its own name at this machine."""
    host = request.headers.get("Host", "")
    is_local = host.partition(":")[0] in (HOST, "localhost")  # A tunnel may change the port.
    if not is_local or request.headers.get("Origin", f"http://{host}") != f"http://{host}":
        raise web.HTTPForbidden(text=f"The viewer answers only its own page, at {HOST}.")
    try:
        response = await handler(request)
    except (DistctError, OSError) as error:
        response = web.Response(status=409, text=str(error))
    response.headers.update(_HEADERS)
    return response


async def _serve_static(content: bytes, kind: str, _: web.Request) -> web.Response:
    return web.Response(body=content, content_type=kind, charset="utf-8")


async def _serve_state(request: web.Request) -> web.Response:
    return web.json_response(await _in_thread(request.app[_STORE].state))


async def _serve_slice(request: web.Request) -> web.Response:
    planes, level = _requested_level(request)
    return _floats(await _in_thread(planes.slice, level, _index(request, "z", level.slices)))


async def _serve_side_planes(request: web.Request) -> web.Response:
    planes, level = _requested_level(request)
    run = _index(request, "run", ceil_div(level.slices, level.run))
    y, x = _index(request, "y", level.rows), _index(request, "x", level.size)
    return _floats(await _in_thread(planes.sides, level, run, y, x))


async def _serve_flaws(request: web.Request) -> web.Response:
    search, judged = request.method == "POST", request.query.get("judged") == "true"
    listing = functools.partial(request.app[_STORE].flaws, search=search, judged=judged)
    return web.json_response(await _in_thread(listing, _requested_planes(request)))


async def _serve_surfaces(request: web.Request) -> web.Response:
    return _floats(await _in_thread(request.app[_STORE].surfaces, _requested_planes(request)))


def _requested_planes(request: web.Request) -> PlaneReader:
    planes = request.app[_STORE].planes
    if planes is None or request.query.get("id") != planes.identity:
        raise InputError("Another run has replaced the volume.")
    return planes


def _requested_level(request: web.Request) -> tuple[PlaneReader, Level]:
    planes = _requested_planes(request)
    return planes, planes.levels[_index(request, "level", len(planes.levels))]


def _index(request: web.Request, name: str, count: int) -> int:
    with contextlib.suppress(KeyError, ValueError):
        if 0 <= (index := int(request.query[name])) < count:
            return index
    raise web.HTTPBadRequest(text=f"{name} must be a whole number from 0 to {count - 1}.")


def _floats(values: Values) -> web.Response:
    return web.Response(body=values.tobytes(), content_type="application/octet-stream")


async def _in_thread(work: Callable[..., Any], *arguments: Any) -> Any:
    """As `asyncio.to_thread`, but Ctrl-C does not wait for a long search to end."""
    result: Future[Any] = Future()

    def run() -> None:
        if result.set_running_or_notify_cancel():
            try:
                result.set_result(work(*arguments))
            except Exception as error:
                result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(result)
