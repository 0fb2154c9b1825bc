"""The text of docs/validation.md."""

import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import get_args

from validation.rows import Row, Section, Status

_OPENING = """\
# Validation against the paper

This page compares fedfwer with the numbers in Dubey and Huo (2026), *Report resolution in federated multiple
testing under family-wise error control*, and its supplement. A script writes it, so do not edit it.

```
make paper SSRP=ssrp.csv
```

The run takes about 3 minutes on one core of an AMD EPYC, and exits with 1 if a row fails. `ssrp.csv` is the
`SSRP` data set of the R package ReplicationSuccess, with the columns `study`, `po` and `pi`. Without `SSRP=`, its
rows are skipped.
"""
_METHOD = """\
## Method

- The scripts in `validation/` use only the public names of `fedfwer` and `fedfwer.theory`.
- A number agrees if it is within one unit of the paper's last digit. A simulated one, shown with ± and its
  standard error, may instead be within four standard errors. A bound (≤ or ≥), a count or a name has no tolerance.
- A number that does not agree fails, unless it is an exception. Each exception has a check of its own, and fails
  when that check does.
- The difference is ours less the paper's. Alpha is 0.05, and the prior is `point` unless a row names another.
  K counts hypotheses, S sites and M cells. A deficit is the oracle's power less a rule's.

These are not reproduced:

- The FeTS rejection counts and partial-conjunction bounds, because we do not have the case-level scores.
- The paper's checks on its own programs, such as solver residuals, and the partial sums inside its proofs.
"""


def page(results: Mapping[Section, Sequence[Row]]) -> str:
    parts = [_OPENING, _summary(results), _METHOD]
    reasons = {row.excuse.title: row.excuse.reason for rows in results.values() for row in rows if row.excuse}
    if reasons:
        parts.append("## Exceptions\n")
        parts += [f"### {title}\n\n{_wrapped(reason)}" for title, reason in reasons.items()]
    for section, rows in results.items():
        parts.append(f"## {section.title}\n\n{_wrapped(section.note)}")
        if section.picture:
            parts.append(f"![{section.picture.description}](figures/{section.picture.name})\n")
        cells = [(row.quantity, row.paper, row.ours, row.difference, _status(row)) for row in rows]
        parts.append(_table(["Quantity", "Paper", "Ours", "Difference", "Status"], "lrrrl", cells))
    return "\n".join(parts)


def _summary(results: Mapping[Section, Sequence[Row]]) -> str:
    counts = {
        _link(each.title, each.title): Counter(row.status for row in rows) for each, rows in results.items()
    }
    counts["**All**"] = sum(counts.values(), Counter())
    cells = [(name, *(str(count[status]) for status in get_args(Status))) for name, count in counts.items()]
    return _table(["Table", "Agree", "Exceptions", "Fail", "Skipped"], "lrrrr", cells)


def _status(row: Row) -> str:
    word = "**fails**" if row.status == "fails" else row.status
    if row.excuse is None:
        return word
    return _link(word, row.excuse.title) + (f": {row.excuse.detail}" if row.excuse.detail else "")


def _link(text: str, heading: str) -> str:
    anchor = "".join(each for each in heading.lower().replace(" ", "-") if each.isalnum() or each == "-")
    return f"[{text}](#{anchor})"


def _table(header: Sequence[str], sides: str, rows: Iterable[Sequence[str]]) -> str:
    rule = ["---:" if side == "r" else "---" for side in sides]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in (header, rule, *rows))


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 115, break_on_hyphens=False) + "\n"
