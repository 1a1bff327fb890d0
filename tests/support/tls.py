"""TLS on loopback: a certificate, and a reverse proxy that ends TLS in front of a node."""

import ssl
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import httpx
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from tests.support.servers import stub_server


def write_certificate(path):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=test")
    now, day = datetime.now(UTC), timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False)
    certificate = builder.sign(key, hashes.SHA256()).public_bytes(Encoding.PEM)
    path.write_bytes(certificate + key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))


@contextmanager
def tls_proxy(node, folder):
    """Yield the https address of a proxy that does what docs/operations.md asks of one."""

    def forward(method, path, body, headers):
        sent = {**headers, "X-Forwarded-For": "127.0.0.1", "X-Forwarded-Proto": "https", "Accept-Encoding": "identity"}
        reply = httpx.request(method, node.url + path, content=body, headers=sent, timeout=60)
        names = set(reply.headers) - {"content-length", "transfer-encoding", "connection"}
        return reply.status_code, reply.content, {name: reply.headers.get_list(name) for name in names}

    write_certificate(folder / "proxy.pem")
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(folder / "proxy.pem")
    with stub_server(forward, tls=tls) as url:
        yield url
