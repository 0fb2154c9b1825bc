"""Write whole files or none: to temporary names first, renamed together, and never over an input."""

import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TypeAlias

from fedfwer.support.errors import FedfwerError

PathLike: TypeAlias = str | os.PathLike[str]
Opener: TypeAlias = Callable[[PathLike], BinaryIO]


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse, before any work is done, outputs that cannot be written or that would replace an input."""
    named = [Path("/dev/stdin" if each == "-" else each) for each in inputs if each is not None]
    sources = [each for each in named if each.exists()]
    seen: set[str] = set()
    for name in (os.fspath(each) for each in outputs if each is not None):
        if name == "-" or name.endswith(("/", os.sep)):
            raise FedfwerError(f"{name!r} is not the name of a file; name a file to write.")
        path = Path(name)
        if path.exists() and not path.is_file():
            raise FedfwerError(f"{path} is a folder or a device; name a file to write.")
        if not path.parent.is_dir():
            raise FedfwerError(f"{path}: the folder {path.parent} does not exist; create it first.")
        if path.exists() and any(path.samefile(source) for source in sources):
            raise FedfwerError(f"{path} is an input of this command; choose another name for the output.")
        if os.path.realpath(path) in seen:
            raise FedfwerError(f"{path} is named for two outputs; give each its own file.")
        seen.add(os.path.realpath(path))


@contextmanager
def writing() -> Iterator[Opener]:
    """Yield a function that opens outputs. They take their names only if the whole block succeeds."""
    pending: list[tuple[Path, Path, BinaryIO]] = []
    current: PathLike = "the output"

    def open_output(target: PathLike) -> BinaryIO:
        nonlocal current
        current = target
        check_outputs([target])
        path = Path(os.path.realpath(target))
        temporary = path.with_name(f".fedfwer-{secrets.token_hex(8)}.tmp")
        stream = temporary.open("xb")
        pending.append((temporary, path, stream))
        if path.exists():
            temporary.chmod(path.stat().st_mode)
        return stream

    try:
        yield open_output
        for _, current, stream in pending:  # noqa: B007 - the error below names `current`
            stream.flush()
            os.fsync(stream.fileno())
            stream.close()
        for temporary, current, _ in pending:
            temporary.replace(current)
    except OSError as error:
        raise FedfwerError(
            f"cannot write {current}: {error.strerror or error}. Free some space or choose another place."
        ) from error
    finally:
        for temporary, _, stream in pending:
            try:
                stream.close()
            except OSError:
                pass  # A full disk fails the flush again; the file is about to go.
            finally:
                temporary.unlink(missing_ok=True)


def write_bytes(path: PathLike, content: bytes) -> None:
    """Write one file whole."""
    with writing() as open_output:
        open_output(path).write(content)
