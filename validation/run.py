"""Compute the tables, write the page and its figures, and say whether everything agreed."""

import argparse
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from fedfwer import FedfwerError
from validation.applications import read_ssrp
from validation.page import page
from validation.rows import Section
from validation.sections import sections


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status: 0 when no row fails, 1 when one does, and 2 for bad input."""
    parser = argparse.ArgumentParser(
        prog="python -m validation", description="Recompute the paper's numbers and write docs/validation.md."
    )
    parser.add_argument("--ssrp", type=Path, metavar="FILE", help="the SSRP data: columns study, po and pi")
    path = parser.parse_args(arguments).ssrp
    try:
        studies = None if path is None else read_ssrp(path)
    except FedfwerError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    if studies is None:
        print("The SSRP rows are skipped; to include them, run `make paper SSRP=FILE`.", file=sys.stderr)
    return validate(sections(studies), Path(__file__).parents[1] / "docs")


def validate(tables: Sequence[Section], folder: Path) -> int:
    """Write `validation.md` and its figures, also when a row fails, and return the exit status."""
    results, files = {}, {}
    for position, section in enumerate(tables, 1):
        print(f"[{position}/{len(tables)}] {section.title}", file=sys.stderr)
        results[section] = list(section.rows())
        if section.picture:
            files[folder / "figures" / section.picture.name] = section.picture.svg()
    files[folder / "validation.md"] = page(results)
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".tmp")
        draft.write_text(text, encoding="utf-8", newline="\n")
        draft.replace(path)
    for section, rows in results.items():
        for row in rows:
            if row.status == "fails":
                print(
                    f"FAILS: {section.title}: {row.quantity}: the paper has {row.paper}, and we have {row.ours}"
                )
    counts = Counter(row.status for rows in results.values() for row in rows)
    print(
        f"Agree: {counts['agrees']}. Exceptions: {counts['exception']}. Fail: {counts['fails']}. "
        f"Skipped: {counts['skipped']}. See {folder / 'validation.md'}."
    )
    return 1 if counts["fails"] else 0
