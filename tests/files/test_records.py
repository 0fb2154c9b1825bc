"""A site never answers more requests, or more hypotheses in all, than the protocol allows."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import Queue
from threading import Barrier
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from running import run

import fedfwer as ff
from fedfwer.files import records

PVALUES = np.linspace(0.01, 0.99, 12)


def saved(folder, **options):
    folder.mkdir(exist_ok=True)
    ff.save(ff.make_protocol(["A", "B"], 12, **{"follow_up": 6, **options}), folder / "protocol.toml")
    return ff.load_protocol(folder / "protocol.toml")


def request_for(protocol, places):
    places = np.array(sorted(places), np.intp)
    return ff.Request(protocol.fingerprint, places, tuple(str(place + 1) for place in places))


def answers(protocol, places):
    try:
        ff.make_report(protocol, "A", PVALUES, request=request_for(protocol, places))
    except ff.FedfwerError:
        return False
    return True


lists = st.frozensets(st.integers(0, 11), max_size=4)


@given(st.lists(st.tuples(lists, st.booleans()), max_size=8), st.integers(1, 3))
def test_no_order_of_requests_and_crashes_passes_the_limits(tmp_path_factory, steps, most):
    protocol, recorded = saved(tmp_path_factory.mktemp("site"), requests=most), set()
    write_once = records.write_once

    def crash_after_writing(*arguments):
        write_once(*arguments)
        raise KeyboardInterrupt

    for places, crashes in steps:
        after = recorded | {places}
        is_allowed = len(after) <= most and len(frozenset().union(*after)) <= 6
        with mock.patch.object(records, "write_once", crash_after_writing if crashes else write_once):
            try:
                assert answers(protocol, places) == is_allowed
            except KeyboardInterrupt:
                assert is_allowed
        recorded = after if is_allowed else recorded


def _race(path, places, barrier, results):
    protocol = ff.load_protocol(path)
    record, request = records.Record(protocol, "A"), request_for(protocol, places)
    barrier.wait()
    try:
        record.add(request, "0")
    except ff.FedfwerError:
        places = None
    results.put(places)


@pytest.mark.parametrize(("length", "expected"), [(1, 3), (3, 2)])
def test_runs_at_once_keep_the_limits(tmp_path, length, expected):
    for trial in range(15):
        saved(tmp_path / str(trial), requests=3)
        barrier, results = Barrier(4), Queue()
        with ThreadPoolExecutor(4) as pool:
            for start in range(0, 12, 3):
                pool.submit(
                    _race,
                    tmp_path / str(trial) / "protocol.toml",
                    range(start, start + length),
                    barrier,
                    results,
                )
        assert sum(results.get_nowait() is not None for _ in range(4)) == expected


def test_a_protocol_allows_one_request_unless_it_is_weighted(tmp_path):
    protocol = saved(tmp_path)
    assert protocol.version == 2
    assert [answers(protocol, places) for places in ([1], [1], [2])] == [True, True, False]
    assert ff.make_protocol(["A", "B"], 12, follow_up=6, statistic="inverse-variance").settings.requests == 5


@pytest.mark.parametrize(
    "harm", [Path.unlink, lambda path: path.write_text(path.read_text().replace(" 2\n", " 3\n"))]
)
def test_a_record_with_a_part_lost_or_changed_refuses_more(tmp_path, harm):
    protocol = saved(tmp_path, requests=4)
    assert answers(protocol, [1])
    (first,) = tmp_path.glob("answered-*")
    assert answers(protocol, [2])
    harm(first)
    assert not answers(protocol, [3])


@pytest.fixture
def answer(tmp_path):
    (tmp_path / "data").mkdir()
    table = tmp_path / "data" / "table.csv"
    table.write_text("id,p\n" + "".join(f"{row + 1},{p}\n" for row, p in enumerate(PVALUES)))

    def answer(protocol, places, site="A"):
        ff.save(request_for(protocol, places), tmp_path / "request.json")
        options = "--site", site, "--request", tmp_path / "request.json", "-o", tmp_path / "second.json"
        ran = run("report", protocol.source, table, *options)
        return ran.status, " ".join(ran.err.split())

    return answer


def test_the_record_is_named_and_is_kept_beside_the_table_too(tmp_path, answer):
    status, said = answer(saved(tmp_path / "one"), [1, 2])
    kept = sorted(tmp_path.glob("*/answered-A-*.txt"))
    assert (status, [each.parent.name for each in kept]) == (0, ["data", "one"])
    assert all(str(each) in said for each in kept)
    shutil.rmtree(tmp_path / "one")
    status, said = answer(saved(tmp_path / "copy"), [3])
    assert status == 2
    assert "already answered a different request" in said


@pytest.mark.parametrize(("options", "site"), [({"alpha": 0.051}, "A"), ({}, "B")])
def test_the_same_data_under_another_protocol_or_name_get_a_count(tmp_path, answer, options, site):
    answer(saved(tmp_path / "one"), [1, 2])
    status, said = answer(saved(tmp_path / "two", **options), [3], site)
    assert status == 0
    assert "the same data have answered 1 request before, for 2 hypotheses in all" in said
