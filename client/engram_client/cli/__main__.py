"""`python -P -m engram_client.cli`. Without -P, Python would import from the current folder, which is a project's."""

import sys

from engram_client.cli import main

sys.exit(main())
