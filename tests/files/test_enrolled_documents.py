"""Stored enrolments and records are as docs/formats.md specifies, and a stored record still binds its site.

The studies are synthetic. The protocol in `enrolled` allows 3 requests, on 6 hypotheses in all.
"""

import hashlib
import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import fedfwer

FIXTURES = Path(__file__).parent / "fixtures"
ENROLLED = FIXTURES / "v3" / "enrolled"
COLUMNS = ["chromosome", "position", "first_allele", "second_allele"]


def read(name):
    return json.loads((ENROLLED / name).read_text())


def hash_of(text):
    return hashlib.sha256(text.encode()).hexdigest()


def copied(folder, tmp_path):
    """Return the protocol of a copy, since an answer writes beside it."""
    return fedfwer.load_protocol(shutil.copytree(folder, tmp_path / "site") / "protocol.toml")


def answer(protocol, places):
    """Answer for site A, from a table in another folder than the protocol's."""
    names, table = protocol.hypotheses, Path(protocol.source).parents[1] / "table.csv"
    rows = "".join(f"{name},A,G,0.1,0.1,0.3173\n" for name in names)
    table.write_text(f"id,effect_allele,other_allele,beta,se,p\n{rows}")
    request = fedfwer.Request(
        protocol.fingerprint, np.array(places) - 1, tuple(names[at - 1] for at in places)
    )
    return fedfwer.make_report(protocol, "A", fedfwer.read_table(table), request=request)


def test_the_enrolments_have_the_checksums_that_the_manual_specifies_and_the_protocol_holds():
    checksums = []
    for stored in map(read, ["enrolment.json", "enrolment-B.json"]):
        rows = zip(*(stored[name] for name in [*COLUMNS, "hypothesis"]), strict=True)
        side_file = "".join("\t".join(map(str, row)) + "\n" for row in rows)
        numbers = f"{stored['size']:.6e}", f"{stored['standard_error']:.6e}"
        lines = ["fedfwer-enrolment", 3, stored["site"], *numbers, ",".join(COLUMNS), hash_of(side_file)]
        checksums.append(hash_of("".join(f"{line}\n" for line in lines)))
        assert stored["checksum"] == checksums[-1]
    protocol = tomllib.loads((ENROLLED / "protocol.toml").read_text())
    keys = ["version", "enrolments", "min_sites", "requests", "always"]
    assert [protocol[key] for key in keys] == [3, checksums, 2, 3, [2]]
    assert fedfwer.load_enrolment(ENROLLED / "enrolment.parquet").checksum == checksums[0]


def test_the_stored_reports_give_the_stored_request_with_what_is_always_listed():
    reports = [fedfwer.load_report(ENROLLED / name) for name in ("A.json", "B.parquet")]
    request = fedfwer.shortlist(fedfwer.load_protocol(ENROLLED / "protocol.toml"), reports)
    assert (request.checksum, request.hypotheses) == (read("request.json")["checksum"], ["rs0", "rs3", "rs6"])


def test_the_stored_record_is_as_the_manual_specifies():
    request = read("request.json")
    path = ENROLLED / f"answered-A-{hash_of(request['fingerprint'] + 'A')[:16]}.txt"
    places, checksum = "".join(f" {at}" for at in request["positions"]), request["checksum"]
    digest = hash_of(f"{places}\n{checksum}")[:16]
    assert path.read_text().splitlines()[2:] == [f"places{places}", f"digest {digest}", checksum]


def test_the_stored_record_counts_towards_both_limits(tmp_path):
    protocol = copied(ENROLLED, tmp_path)
    with pytest.raises(fedfwer.FedfwerError, match=r"already answered 3 hypotheses .* would make it 7"):
        answer(protocol, [4, 5, 6, 7])
    answer(protocol, [1, 4])
    answer(protocol, [5])
    with pytest.raises(fedfwer.FedfwerError, match="already answered 3 requests"):
        answer(protocol, [1])
    assert answer(protocol, [1, 2, 3]).request == read("request.json")["checksum"]


def test_a_record_in_the_released_form_allows_its_own_request_and_no_other(tmp_path):
    protocol = copied(FIXTURES / "v2" / "two_rounds", tmp_path)
    (record,) = tmp_path.glob("site/answered-*")
    stored = record.read_bytes()
    assert b"places" not in stored
    for places in ([1], [2], [1, 2, 3]):
        with pytest.raises(fedfwer.FedfwerError, match="already answered a different request"):
            answer(protocol, places)
    answer(protocol, [1, 3])
    assert [path.read_bytes() for path in tmp_path.glob("site/answered-*")] == [stored]
