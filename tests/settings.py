"""The real settings, on a data folder of this test process's own."""

import atexit
import os
import shutil
import tempfile

from engram_site.processes.supervisor import TUNING

for name in list(os.environ):
    if name.startswith(("ENGRAM_", "DATABASE_", "CELERY_")) and name not in ("ENGRAM_CACHE_DIR", "ENGRAM_MODEL_PATH"):
        del os.environ[name]
if "PYTEST_XDIST_WORKER" not in os.environ:
    # What the processes of one run share.
    os.environ["TEST_RUN_DIR"] = tempfile.mkdtemp(prefix="engram-test-")
    atexit.register(shutil.rmtree, os.environ["TEST_RUN_DIR"], ignore_errors=True)
os.environ["ENGRAM_DATA_DIR"] = tempfile.mkdtemp(dir=os.environ["TEST_RUN_DIR"])
os.environ["HF_HUB_OFFLINE"] = "1"
# As `serve` does for its children. Huge pages save a tenth of the work of a process that loads a model.
os.environ.update(TUNING)
# Tests call only loopback, so no HTTP client needs to spend its start on reading root certificates.
os.environ.pop("SSL_CERT_FILE", None)
os.environ["SSL_CERT_DIR"] = os.environ["ENGRAM_DATA_DIR"]

from engram_site.settings import *  # noqa: E402, F403

# Each test client would otherwise list every static file first. Live nodes still do.
WHITENOISE_AUTOREFRESH = True
# The test database begins as a copy of this one, which conftest.py provides migrated.
DATABASES["default"]["TEST"] = {"TEMPLATE": DATABASES["default"]["NAME"]}  # noqa: F405
