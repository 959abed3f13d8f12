import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("STREAMSMOOTH_REFERENCE_DATA")
    if not folder:
        pytest.skip("set STREAMSMOOTH_REFERENCE_DATA to the folder of recordings and reference results")
    return Path(folder).resolve()
