"""Two agents share a namespace, and one checks what the other wrote. Give it two keys from `manage.py create_key`.

python two_agents.py RESEARCHERS_KEY REVIEWERS_KEY
"""

import os
import sys
from dataclasses import replace

from engram_client import Engram, NotProved

url = os.environ.get("ENGRAM_URL", "http://127.0.0.1:8091")
researcher = Engram(url, api_key=sys.argv[1], namespace="shared-findings")
reviewer = Engram(url, api_key=sys.argv[2], namespace="shared-findings")

researcher.remember("The pump's seal must be changed every 400 hours.", key="pump-seal")
researcher.grant(reviewer.whoami(), "read")

finding = reviewer.recall("How often is the seal changed?")[0]
proved = reviewer.verify(finding)
print(finding.text)
print("Written by the researcher:", proved.entry["writer"] == researcher.whoami())

try:
    reviewer.verify(replace(finding, text="The pump's seal never needs changing."))
except NotProved as error:
    print(f"A changed copy is caught. {error}")
