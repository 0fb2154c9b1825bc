"""Write whole files or none: as drafts first, renamed together, and never over an input."""

import io
import os
import re
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from fedfwer.support.errors import FedfwerError

PathLike: TypeAlias = str | os.PathLike[str]
Opener: TypeAlias = Callable[[PathLike], BinaryIO]

_FAMILY_FILE = re.compile(r"family-[0-9a-f]{64}\.txt")
_OPEN_FILES = Path("/proc/self/fd")
_LONG_WRITE = 2**21


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse, before any work is done, outputs that cannot be written or that would replace an input.

    The files in a folder that is an input count as inputs, and so does a protocol's family file.
    """
    named = [Path("/dev/stdin" if each == "-" else each) for each in inputs if each is not None]
    seen: set[Path] = set()
    for name in (os.fspath(each) for each in outputs if each is not None):
        with _Draft(name) as draft:  # Only an attempt shows whether a folder takes a new file.
            path = draft.path
        if _FAMILY_FILE.fullmatch(path.name) or _is_among(path, _family_files(named)):
            raise FedfwerError(
                f"{name} leads to a protocol's family file; choose another name for the output."
            )
        if _is_among(path, _with_parts(named)):
            raise FedfwerError(f"{name} is an input of this command; choose another name for the output.")
        if path in seen:
            raise FedfwerError(f"{name} is named for two outputs; give each its own file.")
        seen.add(path)


def _is_among(path: Path, others: Iterable[Path]) -> bool:
    """Return whether the file exists and one of the others is the same file, by any kind of link."""
    return path.exists() and any(os.path.exists(each) and path.samefile(each) for each in others)  # noqa: PTH110


def _family_files(inputs: list[Path]) -> Iterator[Path]:
    for folder in {each.parent for each in inputs}:
        yield from (each for each in folder.glob("family-*.txt") if _FAMILY_FILE.fullmatch(each.name))


def _with_parts(inputs: list[Path]) -> Iterator[Path]:
    for each in inputs:
        yield from each.glob("*") if os.path.isdir(each) else [each]  # noqa: PTH112


@contextmanager
def writing() -> Iterator[Opener]:
    """Yield a function that opens outputs. They take their names only if the whole block succeeds."""
    drafts: list[_Draft] = []
    with ExitStack() as stack:

        def open_output(target: PathLike) -> BinaryIO:
            drafts.append(stack.enter_context(_Draft(os.fspath(target))))
            return drafts[-1]

        try:
            yield open_output
        finally:
            # Polars wraps a failed write in errors of its own, so the drafts are asked what happened.
            for draft in drafts:
                if draft.failure is not None:
                    raise draft.failure
        for draft in drafts:
            draft.finish()
        for draft in drafts:
            draft.publish()


def write_bytes(path: PathLike, content: bytes) -> None:
    """Write one file whole."""
    with writing() as open_output:
        open_output(path).write(content)


def write_once(path: Path, content: bytes, mode: int = 0o666) -> bool:
    """Make a file that must last and never change, unless it exists. Return whether this call made it.

    A link is made whole or not at all, and once, so neither a crash nor a second process can spoil it.
    """

    def write(target: Path) -> None:
        with open(target, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())

    draft = path.with_name(f".fedfwer-{secrets.token_hex(8)}.tmp")
    try:
        write(draft)
        try:
            path.hardlink_to(draft)
        except FileExistsError:
            raise
        except OSError:  # Some file systems have no links.
            write(path)
    except FileExistsError:
        return False
    finally:
        with suppress(OSError):
            draft.unlink()
    if os.name == "posix":  # The name must last through a power cut too.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    return True


class _Draft(io.BufferedWriter):
    """An output until it is published. Closing it before that removes it.

    On Linux it has no name until it is finished, so that even a process that is killed leaves nothing.
    """

    failure: BaseException | None = None

    def __init__(self, target: str) -> None:
        self._target = target
        with self._noting_failure("Choose a place where you may write."):
            self.path = _destination(target)
            self._temporary = self.path.with_name(f".fedfwer-{secrets.token_hex(8)}.tmp")
            nameless = _open_nameless(self.path.parent)
            self._is_nameless = nameless is not None
            super().__init__(nameless or io.FileIO(self._temporary, "x"))
            if self.path.exists():
                with suppress(OSError):  # Some file systems have no permissions.
                    (self._open_file() if nameless else self._temporary).chmod(self.path.stat().st_mode)

    def write(self, data: Any, /) -> int:
        with self._noting_failure():
            n_written = super().write(data)
        if n_written >= _LONG_WRITE and hasattr(os, "posix_fadvise"):
            with suppress(OSError):  # This starts the disk on it now, so that `finish` waits less.
                os.posix_fadvise(self.fileno(), self.tell() - n_written, 0, os.POSIX_FADV_DONTNEED)
        return n_written

    def flush(self) -> None:
        with self._noting_failure():
            super().flush()

    def finish(self) -> None:
        """Put all of it on the disk, under a temporary name."""
        self.flush()
        with self._noting_failure():
            os.fsync(self.fileno())
            if self._is_nameless:
                # The path is absolute, so src_dir_fd only selects the system call that follows links.
                os.link(self._open_file(), self._temporary, src_dir_fd=self.fileno())
            self.raw.close()

    def publish(self) -> None:
        with self._noting_failure("Choose a place where you may write."):
            self._temporary.replace(self.path)

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            self.raw.close()  # What is still in the buffer is dropped.
        self._temporary.unlink(missing_ok=True)

    def _open_file(self) -> Path:
        return _OPEN_FILES / str(self.fileno())

    @contextmanager
    def _noting_failure(self, remedy: str = "Free some space or choose another place.") -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = FedfwerError(f"cannot write {self._target}: {error.strerror or error}. {remedy}")
            raise self.failure from error
        except (SystemExit, KeyboardInterrupt, MemoryError) as error:
            self.failure = error
            raise


def _destination(name: str) -> Path:
    """Return the file that a name leads to, through any symbolic links."""
    if name == "-" or name.endswith(("/", os.sep)) or "\0" in name:
        raise FedfwerError(f"{name!r} is not the name of a file; name a file to write.")
    if Path(name).exists() and not Path(name).is_file():
        raise FedfwerError(f"{name} is a folder or a device; name a file to write.")
    path = Path(os.path.realpath(name))
    for folder in (Path(name).parent, path.parent):
        if not folder.is_dir():
            raise FedfwerError(f"{name}: the folder {folder} does not exist; create it first.")
    return path


def _open_nameless(folder: Path) -> io.FileIO | None:
    """Return a new file in the folder that has no name yet, where the system can make one."""
    if hasattr(os, "O_TMPFILE") and _OPEN_FILES.is_dir():
        with suppress(OSError):
            return io.FileIO(os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666), "w")
    return None
