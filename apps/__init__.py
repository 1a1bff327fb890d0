"""The node's Django apps.

They share the code for receipts and signatures with the client, and import it as `engram_client`. The node always runs
its own copy of that package, because a client that is installed beside it may be of another release.
"""

import sys
from pathlib import Path

_BUNDLED_CLIENT = Path(__file__).parent / "bundled"
_CLIENT_IN_CHECKOUT = Path(__file__).parents[1] / "client"

if (_BUNDLED_CLIENT / "engram_client").is_dir():
    sys.path.insert(0, str(_BUNDLED_CLIENT))
else:
    sys.path.insert(0, str(_CLIENT_IN_CHECKOUT))
