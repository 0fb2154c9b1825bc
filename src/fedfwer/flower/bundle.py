"""The bundle that `collect` sends, and how a node tells it from any other."""

import io
import tomllib
import zipfile
from pathlib import Path

import tomli_w

_CODE, _PROJECT, _MANIFEST = "fedfwer_app.py", "pyproject.toml", ".info/CONTENT"
_MOST_BYTES = 2**16


def app_files() -> dict[str, bytes]:
    """Return the app's files, which are the same in every run and on every system, and install nothing."""
    app = {
        "publisher": "fedfwer",
        "components": {"serverapp": "fedfwer_app:server", "clientapp": "fedfwer_app:client"},
        "config": {"handover": ""},
    }
    project = {"name": "fedfwer-collect", "version": "1.0.0", "description": "Ask each site for its report"}
    document = {"project": {**project, "license": "MIT", "dependencies": []}, "tool": {"flwr": {"app": app}}}
    code = Path(__file__).with_name("app.py").read_text("utf-8")
    return {_CODE: code.encode(), _PROJECT: tomli_w.dumps(document).encode()}


def is_ours(bundle: bytes) -> bool:
    """Return whether a bundle holds our files and no other.

    Flower's own hash covers the archive, whose bytes depend on the system that built it, so the files are compared.
    """
    ours = app_files()
    try:
        with zipfile.ZipFile(io.BytesIO(bundle)) as archive:
            return (
                sorted(archive.namelist()) == sorted([*ours, _MANIFEST])
                and all(each.file_size <= _MOST_BYTES for each in archive.infolist())
                and archive.read(_CODE) == ours[_CODE]
                and tomllib.loads(archive.read(_PROJECT).decode()) == tomllib.loads(ours[_PROJECT].decode())
            )
    except Exception:  # A damaged archive fails in many ways, and none makes it ours.
        return False
