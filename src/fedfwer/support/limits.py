"""The sizes beyond which fedfwer refuses at once. docs/guarantees.md lists them."""

from fedfwer.support.errors import FedfwerError, bad_value

MAX_HYPOTHESES = 10**8
MAX_SITES = 1_000
FEWEST_MASKED = 3
"""The totals of two sites give away both."""
MAX_GRAPH_HYPOTHESES = 40
MAX_REQUESTS = 100
MAX_CELLS = 4_096
MAX_LINE_BYTES = 2**20
MAX_PROTOCOL_BYTES = 2**26
MAX_JSON_REPORT_BYTES = 2**28
MAX_MODEL_AWARE_HYPOTHESES = 1_000
MAX_PROFILE_HYPOTHESES = 100
MAX_COUNT_GROUPS = 1_000
MAX_MODEL_AWARE_PROFILES = 2 * 10**6
MAX_MODEL_AWARE_COEFFICIENTS = 3 * 10**7
SMALLEST_EDGE = 1e-100


def check_count(what: str, count: int, most: int, least: int = 1) -> None:
    """Refuse a number of hypotheses, sites or cells that is out of range."""
    if count > most:
        raise bad_value(f"{count:,} {what} is above the limit of {most:,} {what}", "use fewer.")
    if count < least:
        raise FedfwerError(f"the number of {what} is {count:,}, but must be at least {least}.")
