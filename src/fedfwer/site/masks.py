"""Pairwise masks, which cancel only in the total over all the sites.

The threat model. The centre, and anyone who sees the reports, follows the protocol but is curious. It may be in league
with some sites. It then learns the totals over the other sites, and nothing else about their terms, provided that:

- every site has compared the protocol's fingerprint, which covers all the public keys, with the others' directly;
- each private key stays at its site, and masks one report, since the difference of two would be bare.

Nothing here hides the totals, stops a site from lying, or lets a study finish without a site. docs/disclosure.md says
what the totals tell. This code has had no outside audit.

The construction is that of Bonawitz and others (2017), "Practical secure aggregation for privacy-preserving machine
learning", without its recovery from dropouts. Each two sites agree on a secret by X25519, and make a key of it by
HKDF-SHA256. AES-256 in counter mode stretches that into a mask, which the earlier site adds and the later subtracts.
docs/formats.md specifies every byte.
"""

from collections.abc import Mapping

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from fedfwer.support.arrays import Words, blocks
from fedfwer.support.errors import FedfwerError
from fedfwer.support.words import add_to, subtract_from

_ROWS = 2**13
"""So many hypotheses are masked at a time, which fits the processor's cache."""


def public_key(private: X25519PrivateKey) -> str:
    return private.public_key().public_bytes_raw().hex()


def add_masks(
    terms: list[Words], site: str, private: X25519PrivateKey, keys: Mapping[str, str], fingerprint: str
) -> None:
    """Mask a site's terms in place. `keys` has every site's public key, in the protocol's order."""
    sites = list(keys)
    for other in sites:
        if other != site:
            first, second = sorted((site, other), key=sites.index)
            key = _shared_key(
                private, other, keys[other], f"fedfwer-mask\n{fingerprint}\n{first}\n{second}\n"
            )
            _apply(key, terms, is_added=site == first)


def _shared_key(private: X25519PrivateKey, other: str, public: str, context: str) -> bytes:
    try:
        secret = private.exchange(X25519PublicKey.from_public_bytes(bytes.fromhex(public)))
    except ValueError:  # A few points give everyone the same secret.
        raise FedfwerError(
            f"the public key of site {other} is not one that `fedfwer enrol` makes; it must enrol again."
        ) from None
    return HKDF(SHA256(), length=32, salt=None, info=context.encode()).derive(secret)


def _apply(key: bytes, terms: list[Words], *, is_added: bool) -> None:
    """Add or subtract one pair's masks. Word j of the report has the stream whose counter starts at j times 2**64."""
    zeros, counters = memoryview(bytes(8 * _ROWS)), (word << 64 for word in range(sum(map(len, terms))))
    for term in terms:
        ciphers = [
            Cipher(algorithms.AES(key), modes.CTR(next(counters).to_bytes(16))).encryptor() for _ in term
        ]
        masks = np.empty((len(term), _ROWS + 2), "<u8")  # The cipher asks for room for one more block.
        for rows in blocks(term.shape[1], _ROWS):
            part = term[:, rows]
            for cipher, mask in zip(ciphers, masks, strict=True):
                cipher.update_into(zeros[: 8 * part.shape[1]], mask.data.cast("B"))
            (add_to if is_added else subtract_from)(part, masks[:, : part.shape[1]])
