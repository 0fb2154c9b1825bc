"""One HTML file from a protocol: the study's numbers, and the same few scripts for every study."""

import base64
import hashlib
import json
from collections.abc import Iterable
from importlib.resources import files

import jinja2

from fedfwer._version import __version__
from fedfwer.browser.study import columns_of, study_of
from fedfwer.browser.wording import overview_of
from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import Masked, TwoRounds
from fedfwer.support.errors import FedfwerError

MOST_HYPOTHESES = 100_000
SCRIPTS = ("study", "numbers", "table", "results", "report", "guards", "requests", "view", "main")
"""The files in `assets/`, in the order in which they run."""


def site_page(protocol: Protocol) -> str:
    """Return the page on which any of the protocol's sites makes its reports. One protocol always gives one text."""
    _check_served(protocol)
    procedure = protocol.procedure
    style, scripts = _asset("page.css"), [_asset(f"{name}.js") for name in SCRIPTS]
    study = study_of(protocol)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(_asset("page.html")).render(
        policy=_security_policy(style, scripts),
        style=style,
        scripts=scripts,
        # Without a "<", no name can end the element that holds these data.
        study=json.dumps(study, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c"),
        fingerprint=protocol.fingerprint,
        overview=overview_of(protocol),
        design=[*protocol.design_rows(), ("Guarantee", protocol.guarantee)],
        names=study["names"],
        sites=procedure.sites,
        columns=columns_of(procedure),
        has_direction=procedure.encoding.has_direction,
        has_second_round=isinstance(procedure, TwoRounds),
        takes_statistics=procedure.encoding.weighted_by != "errors",
        version=__version__,
    )


def _check_served(protocol: Protocol) -> None:
    """Refuse a protocol that asks more of a site than the page does."""
    if isinstance(protocol.procedure, Masked):
        fault, other = "its reports are masked, and a page cannot keep a private key", "with another --report"
    elif protocol.family.has_alleles:
        fault, other = "its family has alleles, and a page cannot align them", "from a list of names alone"
    elif protocol.procedure.genomic_control:
        fault, other = "a page cannot apply its genomic control", "without --genomic-control"
    elif protocol.n_hypotheses > MOST_HYPOTHESES:
        fault = f"it has {protocol.n_hypotheses:,} hypotheses, and a page takes at most {MOST_HYPOTHESES:,}"
        other = "for a smaller family"
    else:
        return
    raise FedfwerError(
        f"{protocol.source or 'this protocol'} can have no page: {fault}. Have the sites run `fedfwer report`, or "
        f"make a protocol {other}."
    )


def _asset(name: str) -> str:
    return (files("fedfwer.browser") / "assets" / name).read_text("utf-8")


def _security_policy(style: str, scripts: Iterable[str]) -> str:
    """Return a policy under which only this style and these scripts apply, and nothing is loaded or posted."""

    def source(text: str) -> str:
        return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"

    return (
        f"default-src 'none'; script-src {' '.join(map(source, scripts))}; style-src {source(style)}; "
        "base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
    )
