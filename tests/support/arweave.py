import hashlib
import json
import subprocess
from contextlib import contextmanager, suppress
from functools import cache

import httpx
from cryptography.hazmat.primitives.asymmetric import rsa

from apps.files.arweave.wallet import from_base64url, to_base64url
from engram_site.processes.local_node import free_port
from tests.support.tools import node_script
from tests.support.waiting import wait_for


@cache
def jwk():
    key = rsa.generate_private_key(65537, 4096).private_numbers()
    numbers = {"n": key.public_numbers.n, "e": 65537, "d": key.d, "p": key.p, "q": key.q}
    numbers.update(dp=key.dmp1, dq=key.dmq1, qi=key.iqmp)
    return {"kty": "RSA", **{name: to_base64url(n.to_bytes((n.bit_length() + 7) // 8)) for name, n in numbers.items()}}


def wallet_file(folder):
    (folder / "wallet.json").write_text(json.dumps(jwk()))
    return folder / "wallet.json"


def address():
    return to_base64url(hashlib.sha256(from_base64url(jwk()["n"])).digest())


@contextmanager
def running_arlocal(folder):
    """Yields its URL, with the wallet funded."""
    port = free_port()
    url = f"http://127.0.0.1:{port}"

    def is_funded():
        with suppress(httpx.TransportError):
            return httpx.get(f"{url}/mint/{address()}/{10**15}").is_success

    with subprocess.Popen([*node_script("serve.js"), str(port), folder / "db"], cwd=folder) as process:
        try:
            wait_for(is_funded)
            yield url
        finally:
            process.kill()


def reference(kind, folder, contents):
    """What the npm libraries make of each content."""
    paths = [folder / f"{kind}-{number}" for number in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content)
    return json.loads(subprocess.check_output([*node_script("check.js"), kind, *paths]))
