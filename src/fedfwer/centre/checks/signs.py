"""Whether a site's signs oppose the others', as when it counts the other allele or the other group.

Each site's z scores are held against the pooled z of the rest, in two ways. One looks where the rest show a strong
effect, and the other adds up weak agreement everywhere. Neighbouring hypotheses are often correlated, so each takes
one term from each block of them. Both are near standard normal for a site that shares no effects with the rest, so
a site whose coding is right reaches -4 by chance about once in 16,000 studies at most.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fedfwer.centre.checks.inflation import SURE
from fedfwer.centre.checks.scores import Scores
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.text import listing

_STEP = 1 / 16
"""The z scores are kept as whole multiples of this, in one byte each."""
_MOST_BLOCKS = 1024
_STRONG = 3.5
_FEWEST_TO_CENTRE = 200


def packed(scores: Scores) -> Ints:
    """Return the z scores in bytes, with 0 for a gap. Conservative one-sided p-values are centred on their mean."""
    z = scores.z(clip=6.0, gap=0.0)
    if scores.is_folded and not scores.cells.is_mirrored and len(z) >= _FEWEST_TO_CENTRE:
        z -= (scores.codes > 0) * np.clip(z.sum() / max(np.count_nonzero(scores.codes), 1), -1.9, 0.0)
    return np.asarray(np.rint(z / np.float32(_STEP)), np.int8)


class Signs(NamedTuple):
    """Each site's z for agreeing with the rest, and the sites that oppose them. At a tie, it may be the rest."""

    z: dict[str, float]
    opposed: list[str]

    def warnings(self, then: str) -> list[str]:
        if not self.opposed:
            return []
        sites = listing([f"{site} (z = {self.z[site]:.1f})" for site in self.opposed])
        rest = [site for site in self.z if site not in self.opposed]
        whose = f"site{'s' if len(self.opposed) > 1 else ''} {sites} are opposed to those of {listing(rest)}"
        who = "Either side" if len(rest) == len(self.opposed) else "It" if len(self.opposed) == 1 else "They"
        return [
            f"The signs of {whose}. {who} may count the other allele, or code the outcome or the contrast the other "
            "way round, so that shared effects cancel. Have that checked in the analysis itself, mend it with the "
            f"right --effect-allele-column or by negating the effects, and {then}. If the codings are right, either "
            "the effects truly differ, or sites share samples in opposite roles, and that would void the guarantee."
        ]


def signs_of(by_site: Mapping[str, Ints]) -> Signs:
    """Turn the most opposed site, one at a time, until none is left. The fewer are then called opposed."""
    sites = [site for site, z in by_site.items() if z.any()]
    if len(sites) < 2:
        return Signs({}, [])
    turns = dict.fromkeys(sites, 1)
    for _ in range(len(sites)):
        found = _agreement({site: by_site[site] for site in sites}, turns)
        worst = min(reversed(sites), key=found.__getitem__)
        if found[worst] > -SURE or turns[worst] < 0:
            break
        turns[worst] = -1
    if 2 * sum(turn < 0 for turn in turns.values()) > len(sites):
        turns = {site: -turn for site, turn in turns.items()}
    z = {site: round(found[site] * turns[site], 1) for site in sites}
    return Signs(z, [site for site in sites if turns[site] < 0 and z[site] < 0])


def _agreement(by_site: Mapping[str, Ints], turns: Mapping[str, int]) -> dict[str, float]:
    """Return each site's z for agreeing with the rest, once every site's signs are multiplied by its turn."""
    size = len(next(iter(by_site.values())))
    length = -(-size // _MOST_BLOCKS)

    def in_blocks(site: str) -> Floats:
        z = np.pad(by_site[site], (0, -size % length)).reshape(-1, length)
        return z * np.float32(_STEP * turns[site])

    total, found = sum(map(in_blocks, by_site)), {}
    for site in by_site:
        own = in_blocks(site)
        rest = (total - own) * np.float32((len(by_site) - 1) ** -0.5)
        found[site] = max(_at_strong_effects(own, rest), _everywhere(own, rest), key=abs)
    return found


def _at_strong_effects(own: Floats, rest: Floats) -> float:
    """Add up the site's z at each block's lead, the more the further that is beyond what chance gives."""
    leads = np.arange(len(rest)), np.abs(rest).argmax(axis=1)
    by_chance = max(_STRONG, math.sqrt(2 * math.log(rest.size)) - 0.7)
    weights = np.sign(rest[leads]) * np.clip(np.abs(rest[leads]) - by_chance, 0, 1) * (own[leads] != 0)
    spread = math.sqrt(np.square(weights).sum())
    return float(weights @ own[leads]) / spread if spread else 0.0


def _everywhere(own: Floats, rest: Floats) -> float:
    """Add up the blocks' products, over the root of their squares. That needs no model of their correlation."""
    products = np.einsum("ij,ij->i", own, rest).astype(float)
    spread = math.sqrt(np.square(products).sum())
    return float(products.sum()) / spread if spread else 0.0
