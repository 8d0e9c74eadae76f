import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public recordings and ray-traced channels; docs/recordings.md says where to get them."""
    folder = os.environ.get("MPCLIB_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set MPCLIB_DATA to the folder of public data (see docs/recordings.md)")
    return Path(folder).resolve()
