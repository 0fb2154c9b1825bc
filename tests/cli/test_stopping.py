"""Signals, and memory that runs out, end a command with a message and leave nothing behind."""

import signal
import subprocess
import sys

import polars as pl
import pytest
from running import run

from fedfwer import FedfwerError
from fedfwer.support import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="memory is read from /proc")

# The command line, with a command that does something while an output is half written.
PROGRAM = """
import os, resource, signal, time
import fedfwer.cli
from fedfwer.files import atomic

def app(prog_name):
    with atomic.writing() as open_output:
        open_output("results.csv").write(b"half")
        {action}

fedfwer.cli.app, command = app, os.getpid()
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
for each in (signal.SIGHUP, signal.SIGINT):
    signal.signal(each, signal.SIG_DFL)
{setting}
fedfwer.cli.main()
"""
LIMITED = "resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))"
NAMED = "atomic._open_nameless = lambda folder: None"


def ending(folder, setting, action):
    program = PROGRAM.format(setting=setting, action=action)
    ran = subprocess.run([sys.executable, "-c", program], cwd=folder, capture_output=True, timeout=60)
    assert b"Traceback" not in ran.stderr
    return ran.returncode, ran.stderr.decode(), [each.name for each in folder.iterdir()]


@pytest.mark.parametrize(
    ("setting", "number"), [(NAMED, signal.SIGHUP), (f"{NAMED}; {LIMITED}", signal.SIGINT)]
)
def test_a_signal_removes_what_was_half_written(tmp_path, setting, number):
    status, said, left = ending(tmp_path, setting, f"os.kill(command, {number:d}); time.sleep(30)")
    assert (status, left) == (128 + number, [])
    assert "stopped by" in said


def test_a_claim_that_fails_keeps_its_status_under_a_limit(tmp_path):
    assert ending(tmp_path, LIMITED, "raise SystemExit(1)") == (1, "", [])


def test_nohup_is_respected(tmp_path):
    setting = "signal.signal(signal.SIGHUP, signal.SIG_IGN)"
    assert ending(tmp_path, setting, "os.kill(command, signal.SIGHUP)") == (0, "", ["results.csv"])


@pytest.mark.parametrize(
    "action", ["import polars; polars.int_range(10**9, eager=True)", "bytearray(4 * 10**9)", "os._exit(1)"]
)
def test_memory_that_runs_out_is_a_refusal(tmp_path, action):
    status, said, left = ending(tmp_path, LIMITED, action)
    assert (status, left) == (2, [])
    assert "out of memory, under a limit of 2.00 GB" in said


@pytest.mark.parametrize(
    "files",
    [
        {"meminfo": "MemAvailable: 976562 kB\nSwapFree: 0 kB\n"},
        {"self/limits": "Max address space         1000000000           unlimited            bytes\n"},
        {"self/cgroup": "0::/job/step\n", "job/memory.max": "1000000000\n", "job/step/memory.max": "max\n"},
        {"self/cgroup": "4:memory:/job\n", "memory/job/memory.limit_in_bytes": "1000000000\n"},
    ],
)
def test_every_kind_of_limit_is_found(tmp_path, monkeypatch, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    memory.check_memory("the study", 10**7)
    with pytest.raises(FedfwerError, match=r"need at least 1\.25 GB of memory, .* can have 1\.00 GB"):
        memory.check_memory("the study", 10**7, n_sites_held=10)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_table_that_cannot_fit_is_refused_before_it_is_read(tmp_path, monkeypatch, kind):
    frame = pl.select(id=pl.int_range(10**6, 10**6 + 500_000), p=0.5)
    getattr(frame, f"write_{kind}")(tmp_path / "table")
    monkeypatch.setattr(memory, "memory_limit", lambda: 11 * 10**7)
    ran = run("analyze", tmp_path / "table")
    assert ran.status == 2
    assert "about 500,000 hypotheses need at least 0.12 GB" in ran.err


@pytest.mark.parametrize(("setting", "hard"), [(LIMITED, 2), ("pass", 20)])
def test_a_limit_on_processor_time_is_named(tmp_path, setting, hard):
    setting = f"{setting}; resource.setrlimit(resource.RLIMIT_CPU, (2, {hard}))"
    status, said, left = ending(tmp_path, setting, "while True: pass")
    assert (status, left) == (128 + signal.SIGXCPU, [])
    assert "out of processor time" in said
    assert "memory" not in said
