"""Whether a node was turned away for its clock.

A node signs each call with the time. The SuperLink answers one that is over 5 s ahead, or 305 s behind, with a bare
401, and the SuperNode then ends as if all were well. The Date of any answer from the link shows the cause.
"""

import ssl
import time
from email.utils import parsedate_to_datetime

import httpx

from fedfwer.flower.superlink import SuperLink
from fedfwer.support.errors import FedfwerError

_MOST_AHEAD, _MOST_BEHIND = 5, 305
_DOUBT_SECONDS = 1  # A Date has whole seconds.


def check_clock(link: SuperLink) -> None:
    """Raise if this machine's clock is outside the link's limits, or too close to them to tell."""
    try:
        with httpx.Client(verify=_trust(link), timeout=10) as client:
            before = time.time()
            answer = client.get(f"{'http' if link.insecure else 'https'}://{link.address}/v1/fleet/")
            after = time.time()
        theirs = parsedate_to_datetime(answer.headers["date"]).timestamp() + 0.5
    except (httpx.HTTPError, KeyError, ValueError):
        return  # The link cannot be reached, which says nothing of the clock.
    # The Date was read between `before` and `after`, so a slow network is not taken for a wrong clock.
    if before - theirs > _MOST_AHEAD - _DOUBT_SECONDS:
        fault = f"{before - theirs:,.0f} s ahead of"
    elif theirs - after > _MOST_BEHIND - _DOUBT_SECONDS:
        fault = f"{theirs - after:,.0f} s behind"
    else:
        return
    raise FedfwerError(
        f"this machine's clock is about {fault} the centre's, and Flower turns away a node that is over "
        f"{_MOST_AHEAD} s ahead or {_MOST_BEHIND} s behind. Set whichever clock is wrong, and start the node again."
    )


def _trust(link: SuperLink) -> ssl.SSLContext | bool:
    return (
        True if link.root_certificates is None else ssl.create_default_context(cafile=link.root_certificates)
    )
