"""An assistant that remembers across runs, and corrects itself. It reads ENGRAM_URL and ENGRAM_API_KEY.

python assistant.py tell home "I live in Leeds."
python assistant.py tell home "I have moved to York, and live there now."
python assistant.py ask "Where do I live?"
"""

import os
import sys

from engram_client import Engram

url = os.environ.get("ENGRAM_URL", "http://127.0.0.1:8091")
memory = Engram(url, api_key=os.environ["ENGRAM_API_KEY"], namespace="assistant")
memory.create_namespace()

match sys.argv[1:]:
    case ["tell", topic, text]:
        stored = memory.remember(text, key=topic)
        if stored.version == 1:
            print("Noted.")
        else:
            previous = memory.history(topic)[1]
            print(f"Corrected. It was: {previous.text}")
    case ["ask", question]:
        found = memory.recall(question, top_k=1, min_relevance=0.02)
        print(found[0].text if found else "I do not know.")
    case _:
        sys.exit(__doc__)
