"""The encryption of a PDF's password, which waits in the database until a worker has used it."""

import base64

from cryptography.fernet import Fernet, InvalidToken
from django.utils.crypto import salted_hmac


def _cipher() -> Fernet:
    return Fernet(base64.urlsafe_b64encode(salted_hmac("upload-password", "", algorithm="sha256").digest()))


def seal(password: str) -> str:
    """Encrypt a password under the node's secret key. An empty one stays empty."""
    return _cipher().encrypt(password.encode()).decode() if password else ""


def unseal(sealed: str) -> str:
    """Decrypt a password, or return an empty one if the secret key has changed since.

    The upload then fails by asking for the password.
    """
    try:
        return _cipher().decrypt(sealed).decode()
    except InvalidToken:
        return ""
