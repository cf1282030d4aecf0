"""The Zarr store that distct reads and writes through, in a folder or at a URL.

Zarr's own stores delete by glob pattern, keep stale listings, need hard links, trust a web server
to honour byte ranges, and give up at the first outage. This one does none of that.
"""

import asyncio
import struct
import uuid
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from distct.io.outages import outlasting_outages
from distct.io.paths import (
    as_path,
    descendants,
    file_system,
    is_share_lost,
    is_url,
    remove,
    replace,
)

HALF_WRITTEN = "*.*.partial"  # A local file is written under such a name, then renamed.
_BLOSC_VERSIONS = b"\x02\x01"  # how a chunk that Blosc compressed begins


class ZarrFiles(Store):
    """The files under `path`.

    Args:
        path: A folder or a URL.
        before_writing: Called before every change, which it may forbid by raising an error.
            Without it the store is read-only.
        members: The names in the root group, for a server that can't list them.
    """

    supports_writes = supports_deletes = supports_listing = True

    def __init__(
        self,
        path: str,
        before_writing: Callable[[], None] | None = None,
        members: Sequence[str] | None = None,
    ) -> None:
        super().__init__(read_only=before_writing is None)
        self.path, self.before_writing, self.members = path, before_writing, members

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ZarrFiles) and self.path == other.path

    def __repr__(self) -> str:
        return self.path

    def names(self, folder: str = "") -> Sequence[str]:
        return self.members or self._call(_names_in, folder)

    def read(self, key: str) -> bytes | None:
        """A file that belongs to no array, if it is there."""
        return self._call(_read, key, OffsetByteRequest(0))

    def write(self, key: str, *contents: bytes | memoryview) -> None:
        self._change(_write, key, *contents)

    def discard(self, key: str = "") -> None:
        """Delete a file or a folder, or by default the whole store."""
        self._change(lambda file: remove(as_path(file)), key)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        content = await asyncio.to_thread(self._call, _read, key, byte_range)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, span) for key, span in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._call, lambda file: as_path(file).exists(), key)

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self.write, key, value.as_numpy_array().data)

    async def delete(self, key: str) -> None:
        await asyncio.to_thread(self.discard, key)

    async def delete_dir(self, prefix: str) -> None:
        await self.delete(prefix)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(self.names, prefix):
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for file in await asyncio.to_thread(self._call, _files_under, prefix):
            yield file.relative_to(as_path(self.path)).as_posix()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    def _call(self, action: Callable[..., Any], key: str, *arguments: Any) -> Any:
        file = f"{self.path}/{key}".rstrip("/")
        return outlasting_outages(self.path, lambda: action(file, *arguments))

    def _change(self, action: Callable[..., None], key: str, *arguments: Any) -> None:
        def if_allowed(file: str) -> None:
            self._check_writable()
            assert self.before_writing is not None
            self.before_writing()
            action(file, *arguments)

        self._call(if_allowed, key)


def _read(file: str, span: ByteRequest | None) -> bytes | None:
    start = stop = None
    if isinstance(span, RangeByteRequest):
        start, stop = span.start, span.end
    elif span is not None and not isinstance(span, OffsetByteRequest):
        start = -span.suffix
    system, name = file_system(file)
    try:
        content: bytes = system.cat_file(name, start, stop)
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError) as error:
        if is_share_lost(error):
            raise
        return None
    except OSError as error:
        if "not satisfiable" not in str(error):
            raise
        return b""  # The file is cut short, which Zarr will report.
    if span is None and _is_blosc_cut_short(content):
        raise ValueError(f"{file} is cut short")
    if isinstance(span, OffsetByteRequest):
        return content[span.offset :]
    # A plain web server sends the whole file, whatever range was asked for.
    is_whole = start is not None and len(content) > (stop or 0) - start
    return content[start:stop] if is_whole else content


def _is_blosc_cut_short(content: bytes) -> bool:
    """Blosc trusts the length in its header, and would crash the process by reading on."""
    if not content.startswith(_BLOSC_VERSIONS):
        return False
    plain, block, compressed = struct.unpack("<3I", content[4:16].ljust(12, b"\0"))
    return len(content) < 16 or (0 < block <= plain and len(content) < compressed <= plain + 16)


def _write(file: str, *contents: bytes | memoryview) -> None:
    if is_url(file):
        system, name = file_system(file)
        system.pipe_file(name, b"".join(contents))
        return
    half_written = Path(f"{file}.{uuid.uuid4().hex}.partial")
    half_written.parent.mkdir(parents=True, exist_ok=True)
    try:
        with half_written.open("wb") as opened:
            opened.writelines(contents)
        replace(half_written, file)
    except OSError as error:
        error.filename = error.filename or file  # A full disk's error names no file.
        raise
    finally:
        half_written.unlink(missing_ok=True)


def _names_in(folder: str) -> list[str]:
    return (
        sorted(entry.name for entry in as_path(folder).iterdir())
        if as_path(folder).is_dir()
        else []
    )


def _files_under(folder: str) -> list[Path]:
    return [entry for entry in descendants(as_path(folder)) if entry.is_file()]
