import pytest
from chromium import started


@pytest.fixture(scope="session")
def _chromium(tmp_path_factory):
    with started(tmp_path_factory.mktemp("downloads")) as page:
        yield page


@pytest.fixture
def page(_chromium, tmp_path, monkeypatch):
    """The browser, with the test's own folder as the working one. No script may fail or break the security policy."""
    monkeypatch.chdir(tmp_path)
    yield _chromium
    assert _chromium.chromium.get_log("browser") == []
    _chromium.forget()
