"""Starting other programs: Flower's environment, servers that end with us, and the folder that they work in."""

import os
import socket
import stat
import subprocess
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path

from fedfwer.files.atomic import PathLike
from fedfwer.render.terminal import tell
from fedfwer.support.errors import FedfwerError

LOOPBACK = "127.0.0.1"
OFFLINE = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
}
"""Without these, Flower sends telemetry, checks for updates and installs packages at run time."""
_OTHERS = stat.S_IRWXG | stat.S_IRWXO


def require_flower(command: str) -> None:
    if find_spec("flwr") is None:
        raise FedfwerError(
            f"{command} needs Flower, which is not installed; run: pip install 'fedfwer[flower]'"
        )


def flower_program(name: str) -> list[str]:
    """Return the command for one of Flower's programs, from the Flower that this Python imports."""
    script = (
        "import sys; from importlib.metadata import distribution; sys.argv.pop(0); "
        "distribution('flwr').entry_points[sys.argv[0]].load()()"
    )
    return [sys.executable, "-P", "-c", script, name]


def flower_environment(home: Path) -> dict[str, str]:
    """Return our environment, with Flower offline in `home`, its programs on the path, and no proxy for loopback."""
    direct = ",".join(filter(None, [os.environ.get("no_proxy") or os.environ.get("NO_PROXY"), LOOPBACK]))
    return {
        **os.environ,
        **OFFLINE,
        "FLWR_HOME": str(home.resolve()),
        "PATH": os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", os.defpath)]),
        "no_proxy": direct,
        "NO_PROXY": direct,
    }


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


class Server:
    """A program that runs until the block is left or this process ends. What it prints is added to `log`.

    That and every file that it makes are private, since a SuperLink's database holds reports.
    """

    def __init__(self, command: Sequence[str], log: Path, environment: Mapping[str, str]) -> None:
        if sys.platform == "win32":
            raise FedfwerError("this command needs Linux or macOS; on Windows, use WSL or exchange files.")
        self.log = log
        make_private(log)
        with privately(), log.open("ab") as stream:
            self._offset = stream.tell()
            self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", Path(__file__).with_name("tether.py"), *command],
                env=environment,
                stdin=subprocess.PIPE,
                stdout=stream,
                stderr=subprocess.STDOUT,
                start_new_session=True,  # Ctrl-C reaches us alone, and we stop the servers in order.
            )

    def __enter__(self) -> "Server":
        return self

    def __exit__(self, *_error: object) -> None:
        self._process.communicate()  # This closes the tether's pipe, and waits.

    @property
    def is_running(self) -> bool:
        return self._process.poll() is None

    def news(self) -> str:
        """Return the whole lines that the program has printed since the last call."""
        with self.log.open("rb") as stream:
            stream.seek(self._offset)
            printed = stream.read()
        printed = printed[: printed.rfind(b"\n") + 1]
        self._offset += len(printed)
        return printed.decode("utf-8", "replace")


@contextmanager
def holding(folder: Path, command: str) -> Iterator[None]:
    """Keep a second `command` out of `folder`. The system lets go of the lock however this process ends."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise FedfwerError(
                    f"another `fedfwer {command}` is using the folder {folder}; stop it, or name another folder."
                ) from None
            except OSError:
                pass  # Some network file systems lock no folders.
        yield


def private_folder(name: PathLike, flag: str = "--folder") -> Path:
    """Make a folder for keys or reports if need be, and let only its owner enter it.

    One that has other uses, such as /tmp or the working folder, is left as it is. Our files in it are private anyway.
    """
    folder = Path(name)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        next(folder.iterdir(), None)
    except OSError as error:
        raise FedfwerError(
            f"{flag}: cannot use {name} as a folder: {error.strerror}. Choose another place."
        ) from None
    if not folder.stat().st_mode & stat.S_ISVTX and not Path.cwd().is_relative_to(folder.resolve()):
        make_private(folder)
    return folder


def make_private(*paths: Path) -> None:
    """Take away the access of other accounts to those of these files and folders that exist, or warn."""
    for path in paths:
        try:
            if os.name == "posix" and (mode := stat.S_IMODE(path.stat().st_mode)) & _OTHERS:
                path.chmod(mode & ~_OTHERS)
        except FileNotFoundError:
            pass
        except OSError as error:
            fault = f"other accounts may read {path}, which cannot be made private: {error.strerror}"
            tell("warning", [f"{fault}. Have its owner run chmod go-rwx on it, or use a folder of your own."])


@contextmanager
def privately() -> Iterator[None]:
    """Let only their owner read the files that are made during the block."""
    mask = os.umask(_OTHERS)
    try:
        yield
    finally:
        os.umask(mask)
