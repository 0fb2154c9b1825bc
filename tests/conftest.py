from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and sample inputs that sits beside the checkout."""
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the public data is not in ../shared")
    return folder


@pytest.fixture(scope="module")
def short_search():
    """Cut the search of `signal="any"` to a round or none, for tests that must hold of any design."""
    from fedfwer.design.union import search

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_WORK", 3)
        search.best_recipe.cache_clear()
        yield
    search.best_recipe.cache_clear()
