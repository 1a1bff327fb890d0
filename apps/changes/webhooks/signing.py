"""A webhook's secret, and the signatures of Standard Webhooks."""

import base64
import hmac
import secrets
import time

from cryptography.fernet import Fernet
from django.utils.crypto import salted_hmac

SECRET_PREFIX = "whsec_"
SECRET_BYTES = 32


def new_secret() -> str:
    return SECRET_PREFIX + base64.b64encode(secrets.token_bytes(SECRET_BYTES)).decode()


def seal(secret: str) -> str:
    """Encrypt a secret under the node's secret key."""
    return _cipher().encrypt(secret.encode()).decode()


def unseal(sealed: str) -> str:
    """Decrypt a secret. Raise InvalidToken if the node's secret key has changed since."""
    return _cipher().decrypt(sealed).decode()


def signed_headers(secret: str, message_id: str, body: str) -> dict[str, str]:
    """Return the headers that sign one attempt to send a message."""
    timestamp = str(int(time.time()))
    key = base64.b64decode(secret.removeprefix(SECRET_PREFIX))
    signature = hmac.digest(key, f"{message_id}.{timestamp}.{body}".encode(), "sha256")
    return {
        "webhook-id": message_id,
        "webhook-timestamp": timestamp,
        "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
    }


def _cipher() -> Fernet:
    return Fernet(base64.urlsafe_b64encode(salted_hmac("webhook-secret", "", algorithm="sha256").digest()))
