"""The page of the checks on the sites, for the call on which a consortium reviews them. It names no hypothesis."""

import numpy as np

from fedfwer.render.pages import render
from fedfwer.study.request import Request
from fedfwer.support.errors import FedfwerError

_MOST_PICTURED = 30
_DEEPEST = 0.3
"""A correlation of this size has the deepest colour."""


def checks_page(request: Request) -> str:
    if (review := request.review) is None:
        raise FedfwerError(
            "a request's file does not hold the checks on the sites; save what `shortlist` returned."
        )
    sites = [each.site for each in review.sites]
    pictured = sorted(
        sorted(range(len(sites)), key=lambda at: sites[at] not in review.doubts)[:_MOST_PICTURED]
    )
    grid = [
        (sites[row], [_cell(review.correlations[row, column]) for column in pictured]) for row in pictured
    ]
    has_grid = not np.isnan(review.correlations).all()
    return render(
        "checks.html", request=request, review=review, columns=review.columns(), grid=grid if has_grid else []
    )


def _cell(correlation: float) -> tuple[str, str]:
    """Return the text and the colour of one pair: blue where they agree, and orange where they are opposed."""
    if np.isnan(correlation):
        return "", "#f3f5f7"
    colour = "86, 180, 233" if correlation > 0 else "230, 140, 0"
    return f"{round(correlation, 2) + 0.0:.2f}", f"rgba({colour}, {min(abs(correlation) / _DEEPEST, 1):.2f})"
