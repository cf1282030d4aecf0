"""Write the files that are no store, such as exports and reports, to a disk or a URL."""

import contextlib
import itertools
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from distct.errors import DistctError, InputError, WriteError
from distct.io.paths import (
    PathLike,
    absolute_location,
    as_path,
    file_system,
    is_url,
    remove,
    replace,
)
from distct.io.store import access

File = tuple[PathLike, Iterable[bytes]]  # where it goes, and its content in pieces


class OutputFiles:
    """Files that belong together. Making one refuses what would lose data, and changes nothing.

    Several files can't appear at once, and a lost connection leaves no way to take them back. So
    a mark lies beside them until the last is in place, and lets the next try replace them.

    Args:
        targets: The files, or the one folder.
        store: The store that they are made from.
        overwrite: Whether files may be replaced. None if the command has no such flag.
        members: If the target is a folder, the pattern of its files' names.
    """

    def __init__(
        self, *targets: PathLike, store: str, overwrite: bool | None, members: str | None = None
    ) -> None:
        self.paths, self._members = [absolute_location(target) for target in targets], members
        self._mark = f"{self.paths[0]}{'/' if members else '.'}unfinished"
        is_unfinished = as_path(self._mark).is_file()
        for path in self.paths:
            if Path(path).is_relative_to(store):
                raise InputError(f"Can't write {path}. Choose a place outside the store.")
            access.require_writable(path)
            if members and as_path(path).is_dir():
                own = (members, "unfinished") if is_unfinished else ()
                held = (entry for entry in as_path(path).iterdir() if not access.is_litter(entry))
                is_taken = not all(any(map(entry.match, own)) for entry in held)
            elif as_path(path).is_file():
                is_taken = bool(members) or not (overwrite or is_unfinished)
            elif is_taken := as_path(path).exists():
                raise InputError(f"{path} exists and is not a file. Choose another name.")
            if is_taken:
                flag = "" if overwrite is None else ", or add --overwrite"
                raise InputError(f"{path} exists. Choose another name{flag}.")

    def write(self, files: Iterable[File]) -> None:
        if self._members is None and len(self.paths) == 1:
            return write_whole(files)
        with _as_write_error(self.paths[0]):
            if self._members and (folder := as_path(self.paths[0])).is_dir():
                for entry in list(folder.iterdir()):
                    if entry.match(self._members) or entry.match(access.HALF_WRITTEN):
                        remove(entry)
        note = b"distct has not finished writing here. Run the same command again.\n"
        write_whole(itertools.chain([(self._mark, [note])], files))
        with _as_write_error(self.paths[0]):
            return remove(as_path(self._mark))


def write_whole(files: Iterable[File]) -> None:
    """No reader finds half a file. If one of them fails, those that are new are taken back.

    A draft lies in its target's own folder, whose permissions it therefore inherits. One from a
    temporary folder would be its owner's alone on Windows.
    """
    drafts, new, folders = dict[Path, Path](), list[Path](), list[Path]()
    try:
        for name, pieces in files:
            with _as_write_error(name):
                if not (path := as_path(name)).exists():
                    new.append(path)
                if is_url(name):
                    _upload(name, pieces)
                    continue
                folders += reversed([folder for folder in path.parents if not folder.exists()])
                path.parent.mkdir(parents=True, exist_ok=True)
                drafts[path] = path.with_name(f".{uuid.uuid4().hex}.partial")
                with drafts[path].open("xb") as file:
                    file.writelines(pieces)
        for path, draft in drafts.items():
            with _as_write_error(path):
                replace(draft, path)
    except BaseException:
        with contextlib.suppress(Exception):  # The first file goes last, since it may be the mark.
            for path in (*drafts.values(), *reversed(new)):
                remove(path)
            for folder in reversed(folders):
                folder.rmdir()
        raise


def _upload(url: PathLike, pieces: Iterable[bytes]) -> None:
    system, name = file_system(url)
    file = system.open(name, "wb", autocommit=False)  # Or closing it would publish half.
    try:
        with file:
            for piece in pieces:
                file.write(piece)
        file.commit()
    except BaseException:
        with contextlib.suppress(Exception):
            file.discard()
        raise


@contextlib.contextmanager
def _as_write_error(path: PathLike) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Each storage library has errors of its own.
        if isinstance(error, DistctError) or not (is_url(path) or isinstance(error, OSError)):
            raise
        cause = str(getattr(error, "strerror", None) or error).rstrip(".")
        raise WriteError(f"Can't write {path}: {cause}.") from error
