"""Naming each site after its file."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name
from fedfwer.tables.containers.opening import STANDARD_INPUT, place_of

_CONTAINERS = {".gz", ".bgz", ".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xlsm", ".parquet", ".pq"}
_TOOLS = {".assoc", ".qassoc", ".glm", ".linear", ".logistic", ".hybrid", ".firth", ".regenie", ".stats"}


def site_names(sources: Sequence[str]) -> list[str]:
    """Each file's stem, with as many of its folders as make the names distinct. Refuse a file given twice."""
    _check_distinct(sources)
    paths = [Path("stdin") if source == STANDARD_INPUT else Path(source).absolute() for source in sources]
    choices = [_choices(path) for path in paths]
    sites = [each[0] for each in choices]
    for level in range(1, max(map(len, choices))):
        counts = Counter(sites)
        for index, each in enumerate(choices):
            if counts[sites[index]] > 1:
                rivals = [paths[i] for i, other in enumerate(choices) if other[0] == each[0]]
                shares_folder = sum(rival.parent == paths[index].parent for rival in rivals) > 1
                name = each[min(level, len(each) - 1)]
                sites[index] = _with_suffixes(paths[index], level - 1) if shares_folder else name
    return [clean_name(site.encode(errors="replace").decode()) for site in sites]


def _choices(path: Path) -> list[str]:
    stem = Path(path.name)
    while stem.suffix.lower() in _CONTAINERS | _TOOLS:
        stem = Path(stem.stem)
    folders = path.parent.parts
    return ["/".join([*folders[len(folders) - depth :], stem.name]) for depth in range(len(folders) + 1)]


def _with_suffixes(path: Path, depth: int) -> str:
    return "/".join(path.parts[-depth - 1 :])


def _check_distinct(sources: Sequence[str]) -> None:
    seen: dict[object, str] = {}
    for source in sources:
        identity: object = source
        if source != STANDARD_INPUT:
            try:
                status = Path(source).stat()
            except (OSError, ValueError):
                continue  # Opening it will say why.
            identity = (status.st_dev, status.st_ino) if status.st_ino else Path(source).resolve()
        if identity in seen:
            raise FedfwerError(
                f"{place_of(seen[identity])} and {place_of(source)} are the same file, which would be "
                "counted twice; give each site's table once."
            )
        seen[identity] = source
