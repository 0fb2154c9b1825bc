"""A second implementation of masked reports, written from docs/formats.md alone, in plain integers.

The studies are synthetic. The private keys are fixed bytes, and protect nothing.
"""

import base64
import csv
import hashlib
import json
import math
import random
import struct
import tomllib
from fractions import Fraction
from pathlib import Path
from statistics import NormalDist, median_low

import polars as pl
import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

import fedfwer

STORED = Path(__file__).parent / "fixtures" / "v3" / "masked"
NUMBERS = ["beta", "se", "p", "n", "eaf"]
WORDS = {"count": 1, "score": 1, "squared_z": 1, "weight": 2, "weighted_z": 2, "size": 1, "alleles": 1}
PLACES = {"count": 0, "score": 30, "squared_z": 20, "weight": 76, "weighted_z": 76, "size": 8, "alleles": 8}


def private_key(site):
    """A's key is 32 bytes of 1, B's of 2, and so on."""
    return X25519PrivateKey.from_private_bytes(bytes([ord(site) - ord("A") + 1]) * 32)


def shared_key(own, other, fingerprint, first, second):
    info = f"fedfwer-mask\n{fingerprint}\n{first}\n{second}\n".encode()
    return HKDF(hashes.SHA256(), 32, None, info).derive(own.exchange(other))


def mask(key, word, length):
    cipher = Cipher(algorithms.AES(key), modes.CTR((word << 64).to_bytes(16, "big")))
    return struct.unpack(f"<{length}Q", cipher.encryptor().update(bytes(8 * length)))


def joined(words):
    """Return a number for each hypothesis from a term's words, the low one first."""
    return [sum(word << 64 * at for at, word in enumerate(own)) for own in zip(*words, strict=True)]


def terms_of(protocol):
    if protocol["statistic"] == "fisher":
        return ["count", "score"]
    has_sizes = "sample_sizes" in protocol
    return [
        *("count", "squared_z", "weight", "weighted_z"),
        *["size"] * (has_sizes and protocol["statistic"] == "inverse-variance"),
        *["alleles"] * (has_sizes and protocol["masks"].get("frequencies", False)),
    ]


def columns_of(terms):
    return [term + end for term in terms for end in {1: [""], 2: ["_low", "_high"]}[WORDS[term]]]


def rounded(x, y, bits):
    step = Fraction(2) ** (math.frexp(y)[1] - bits)
    return round(Fraction(x) / step) * step


def scale_of(protocol):
    errors = protocol["masks"].get("errors")
    return 4.0 ** math.frexp(median_low(errors))[1] if errors else 1.0


def whole_terms(protocol, site, name, row):
    """Return every term that this row could have, as a whole number."""
    if protocol["statistic"] == "fisher":
        return {"count": 1, "score": math.floor(-math.log(row["p"]) * (1 - 2**-40) * 2 ** PLACES["score"])}
    size = row.get("n") or protocol.get("sample_sizes", [0] * 26)[protocol["sites"].index(site)]
    if protocol["statistic"] == "inverse-variance":
        z, square = (row["beta"] - null_of(protocol, name)) / row["se"], 1 / (row["se"] * row["se"])
    else:
        sign = (row["beta"] > 0) - (row["beta"] < 0)
        z, square = -NormalDist().inv_cdf(row["p"] / 2) * sign, size
    v = square * scale_of(protocol)
    w, c = math.sqrt(v), (len(protocol["sites"]) - 1).bit_length()
    values = {
        "count": 1,
        "squared_z": z * z,
        "weight": rounded(v, v, 30),
        "weighted_z": rounded(w * z, w, 23 + math.ceil(c / 2)),
        "size": size,
        "alleles": size * row.get("eaf", 0),
    }
    return {term: round(Fraction(value) * 2 ** PLACES[term]) for term, value in values.items()}


def null_of(protocol, name):
    family = protocol["family"]
    if "margin" not in family.get("columns", []):
        return 0.0
    return float(family["variants"][family["hypotheses"].index(name)][family["columns"].index("margin")])


def bare(protocol, site, rows):
    """Return each term for each hypothesis of the family. `rows` are by name, without the gaps."""
    whole = [
        whole_terms(protocol, site, name, rows[name]) if name in rows else {}
        for name in protocol["family"]["hypotheses"]
    ]
    return {term: [each.get(term, 0) for each in whole] for term in terms_of(protocol)}


def specified(protocol, fingerprint, site, rows):
    """Return the site's masked report, as its JSON holds it."""
    sites, words = protocol["sites"], []
    pairs = []
    for other, public in zip(sites, protocol["masks"]["keys"], strict=True):
        if other != site:
            names = sorted([site, other], key=sites.index)
            theirs = X25519PublicKey.from_public_bytes(bytes.fromhex(public))
            pairs.append(
                (1 if names[0] == site else -1, shared_key(private_key(site), theirs, fingerprint, *names))
            )
    for term, numbers in bare(protocol, site, rows).items():
        own, length = range(WORDS[term]), len(numbers)
        for sign, key in pairs:
            masks = joined([mask(key, len(words) + at, length) for at in own])
            numbers = [number + sign * each for number, each in zip(numbers, masks, strict=True)]
        words += [struct.pack(f"<{length}Q", *((each >> 64 * at) % 2**64 for each in numbers)) for at in own]
    lines = ["fedfwer-report", 3, fingerprint, site, 0, "", ",".join(columns_of(terms_of(protocol)))]
    return {
        "format": "fedfwer-report",
        "version": 3,
        "fingerprint": fingerprint,
        "site": site,
        "n_cells": None,
        "masked": terms_of(protocol),
        "checksum": hashlib.sha256(
            "".join(f"{line}\n" for line in lines).encode() + b"".join(words)
        ).hexdigest(),
        "words": [base64.b64encode(word).decode() for word in words],
    }


def read(path):
    """Return a report of either format, as its JSON would hold it."""
    if path.suffix == ".json":
        return json.loads(path.read_text())
    fields, frame = json.loads(pl.read_parquet_metadata(path)["fedfwer"]), pl.read_parquet(path)
    assert frame.columns == columns_of(fields["masked"])
    words = [struct.pack(f"<{len(column)}Q", *column) for column in frame]
    return fields | {"words": [base64.b64encode(word).decode() for word in words]}


def added(reports):
    """Return the signed total of each term over these reports."""
    totals = {}
    for report in reports:
        words = (base64.b64decode(word) for word in report["words"])
        words = (struct.unpack(f"<{len(word) // 8}Q", word) for word in words)
        for term in report["masked"]:
            totals.setdefault(term, []).append(joined([next(words) for _ in range(WORDS[term])]))
    halves = {term: 2 ** (64 * WORDS[term] - 1) for term in totals}
    return {
        term: [(sum(each) + half) % (2 * half) - half for each in zip(*totals[term], strict=True)]
        for term, half in halves.items()
    }


def rows_of(path):
    table = csv.DictReader(path.read_text().splitlines())
    return {row["id"]: {name: float(row[name]) for name in row.keys() & set(NUMBERS)} for row in table}


def write_key(site, path):
    pem, pkcs8 = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    path.touch(0o600)
    path.write_bytes(private_key(site).private_bytes(pem, pkcs8, serialization.NoEncryption()))


def write_table(site, path, columns, length):
    """Write a table with a gap, an effect of 0, and weights of many sizes."""
    rng, lines = random.Random(site), [",".join(["id", *columns])]
    for at in range(length):
        z = 0.0 if at == 5 else rng.gauss(4 if at < 2 else -6 if at == 3 else 0, 1)
        error = 0.03 * 2 ** rng.uniform(-4, 6)
        row = {"beta": z * error, "se": error, "p": math.erfc(abs(z) / math.sqrt(2))}
        row |= {"n": rng.randrange(500, 5000), "eaf": rng.uniform(0.05, 0.95)}
        row |= {"effect_allele": "A", "other_allele": "G"}
        if at != 6 + ord(site) - ord("A"):
            lines.append(",".join([f"h{at:02}", *(str(row[name]) for name in columns)]))
    path.write_text("\n".join(lines) + "\n")


def run_study(folder, sites, columns, length=40, **options):
    """Have the product write a protocol and the reports, in JSON and Parquet by turns."""
    tables, keys = {}, {site: folder / f"key-{site}.pem" for site in sites}
    for site in sites:
        write_key(site, keys[site])
        write_table(site, folder / f"table-{site}.csv", columns, length)
        tables[site] = fedfwer.read_table(folder / f"table-{site}.csv")
    enrolments = [fedfwer.enrol(site, tables[site], key=keys[site]) for site in sites]
    protocol = fedfwer.make_protocol(enrolments, report="masked", **options)
    fedfwer.save(protocol, folder / "protocol.toml")
    for at, site in enumerate(sites):
        report = fedfwer.make_report(protocol, site, tables[site], key=keys[site])
        fedfwer.save(report, folder / f"{site}.{'parquet' if at % 2 else 'json'}")
    return protocol


def check(folder):
    """Check every report of a study against the manual, and return its protocol and totals."""
    protocol = tomllib.loads((folder / "protocol.toml").read_text())
    fingerprint = fedfwer.load_protocol(folder / "protocol.toml").fingerprint
    reports, terms = [], []
    for at, site in enumerate(protocol["sites"]):
        rows, (path,) = rows_of(folder / f"table-{site}.csv"), folder.glob(f"{site}.*")
        reports.append(read(path))
        terms.append(bare(protocol, site, rows))
        assert reports[-1] == specified(protocol, fingerprint, site, rows)
        bits = "".join(map(str, terms[-1]["count"]))
        packed = bytes(int(bits[start : start + 8].ljust(8, "0"), 2) for start in range(0, len(bits), 8))
        assert protocol["masks"]["coverage"][at] == hashlib.sha256(packed).hexdigest()
    totals = added(reports)
    assert totals == {
        term: list(map(sum, zip(*(own[term] for own in terms), strict=True))) for term in totals
    }
    assert sum(totals["count"]) == sum(protocol["masks"]["counts"])
    assert min(totals["count"]) >= protocol["min_sites"]
    assert all(abs(count) > len(reports) for count in added(reports[1:])["count"])
    return protocol, {term: [each / 2 ** PLACES[term] for each in own] for term, own in totals.items()}


def test_the_test_vector():
    key = shared_key(private_key("A"), private_key("B").public_key(), "0" * 64, "A", "B")
    assert key.hex() == "8bbb1c5797b94ba738182e7d4af3ccbfe7eca70603e1135c68cd894bdc625aec"
    assert mask(key, 0, 2) == (0xFE76F3355BA17E0D, 0x14FC42B278B5A29B)
    assert mask(key, 1, 2) == (0x62C90745450D07A7, 0x76CA1835D11CC869)


EVERYTHING = ["effect_allele", "other_allele", *NUMBERS]
STUDIES = {
    "fisher": ("fisher", "CAB", ["p"]),
    "estimates alone": ("inverse-variance", "DBAC", ["beta", "se"]),
    "sizes and frequencies": ("inverse-variance", "ABCDE", EVERYTHING),
    "sample sizes": ("sample-size", "ABC", ["beta", "p", "n"]),
    "sample sizes and frequencies": ("sample-size", "ABCDE", EVERYTHING),
}


@pytest.mark.parametrize("study", STUDIES)
def test_the_two_writers_agree_and_the_reports_add_up_to_the_results(tmp_path, study):
    statistic, sites, columns = STUDIES[study]
    made = run_study(tmp_path, sites, columns, statistic=statistic)
    protocol, totals = check(tmp_path)
    result = fedfwer.combine(made, map(fedfwer.load_report, tmp_path.glob("[A-Z].*")))
    for at, row in enumerate(result.hypotheses):
        total = {term: own[at] for term, own in totals.items()}
        assert row["n_reporting"] == total["count"]
        if statistic == "fisher":
            tail = sum(total["score"] ** k / math.factorial(k) for k in range(row["n_reporting"]))
            assert row["pvalue"] == pytest.approx(tail * math.exp(-total["score"]), rel=1e-6)
            continue
        assert row["z"] == pytest.approx(total["weighted_z"] / math.sqrt(total["weight"]), abs=1e-6)
        if statistic == "inverse-variance":
            assert row["standard_error"] == pytest.approx(math.sqrt(scale_of(protocol) / total["weight"]))
        if "eaf" in columns:
            assert row["n"] == total.get("size", total["weight"])
            assert row["frequency"] == pytest.approx(total["alleles"] / row["n"], abs=1e-4)


def test_a_margin_is_taken_from_the_effect_before_it_is_masked(tmp_path):
    family = tmp_path / "family.csv"
    family.write_text("id,margin\n" + "".join(f"h{at:02},{at / 8 - 0.25}\n" for at in range(5)))
    options = {"statistic": "inverse-variance", "direction": "less", "margin_column": "margin"}
    run_study(tmp_path, "ABC", ["beta", "se"], 5, hypotheses=family, **options)
    check(tmp_path)


def test_the_record_is_named_after_the_key_and_ends_with_the_report(tmp_path):
    protocol = run_study(tmp_path, "ABC", ["p"], statistic="fisher")
    public = private_key("A").public_key().public_bytes_raw().hex()
    record = tmp_path / f"masked-{hashlib.sha256(public.encode()).hexdigest()[:16]}.txt"
    assert record.read_text().split()[-2:] == [protocol.fingerprint, read(tmp_path / "A.json")["checksum"]]


def test_the_stored_reports_are_those_that_the_manual_specifies():
    check(STORED)
