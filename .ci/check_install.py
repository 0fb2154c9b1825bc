"""Install fedfwer outside the checkout, from a built wheel and from the local git URL, and run it there.

The git URL gives the last commit, without changes that are not committed.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TABLES = ["north.csv", "east.csv", "west.csv"]


def check(source: str, folder: Path) -> None:
    """One environment serves both sources, so that the dependencies are installed once."""
    tools = folder / "venv" / "bin"
    subprocess.run([tools / "pip", "install", "--quiet", source], cwd=folder, check=True)
    arguments = ["analyze", *TABLES, "--family", "family.txt", "--html", "page.html"]
    printed = subprocess.check_output([tools / "fedfwer", *arguments], cwd=folder, text=True)
    page = folder / "page.html"
    if "Rejected 3 of 12" not in printed or "marker02" not in page.read_text("utf-8"):
        sys.exit(f"{source}: analyze printed or wrote something else:\n{printed}")
    if not any(folder.glob("venv/lib/*/site-packages/fedfwer/py.typed")):
        sys.exit(f"{source}: py.typed is not installed.")
    page.unlink()
    for command in ("init --sites A --family family.txt -o study.toml", "page study.toml -o page.html"):
        subprocess.run([tools / "fedfwer", *command.split()], cwd=folder, check=True, capture_output=True)
    if "function makeReport" not in page.read_text("utf-8"):
        sys.exit(f"{source}: the page for a site lacks its scripts.")
    page.unlink()
    subprocess.run([tools / "pip", "uninstall", "--quiet", "--yes", "fedfwer"], check=True)
    print(f"{source}: analyze runs and writes its page.")


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    shutil.copytree(ROOT / "examples" / "hospitals", folder, dirs_exist_ok=True)
    subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
    subprocess.run([sys.executable, "-m", "build", "-o", folder, ROOT], check=True, stdout=subprocess.DEVNULL)
    check(str(next(folder.glob("*.whl"))), folder)
    check(f"git+{ROOT.as_uri()}", folder)
