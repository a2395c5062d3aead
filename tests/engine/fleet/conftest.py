from contextlib import ExitStack

import pytest

from tests.engine.fleet.stage import Scene


@pytest.fixture
def stage(tmp_path):
    with ExitStack() as cleanup:
        yield lambda kind="longshot-v2", at=0: Scene(tmp_path, cleanup, kind, at)
