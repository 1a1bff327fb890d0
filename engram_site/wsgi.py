"""The WSGI application: Django's own, with the model and the search cache ready before the first request."""

import os
import tempfile
from collections.abc import Iterable
from importlib import import_module
from typing import Any

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.db.backends.signals import connection_created

from apps.common.http import largest_body
from engram_site.postgres.timeouts import limit_statements
from engram_site.processes.startup import loading_code

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "engram_site.settings")


def _warm_up() -> None:
    """Load the model, the search cache and the views, so that the first request does not wait for them."""
    from apps.embedding.encoder import encoder
    from apps.memory.search.cache.searching import start_cache

    # One thread a request: the workers, not the model, spread the load over the cores.
    encoder(threads=1).embed(["ready"])
    start_cache()
    import_module(settings.ROOT_URLCONF)


def _measure_chunked_body(environ: dict[str, Any]) -> None:
    """Give a chunked body a Content-Length, without which Django reads no body.

    Reading stops just past the limit, so that Django can refuse the request as usual.
    """
    spool = tempfile.SpooledTemporaryFile(2**20)  # noqa: SIM115
    limit = largest_body(environ.get("CONTENT_TYPE", ""))
    while spool.tell() <= limit:
        chunk = environ["wsgi.input"].read(2**16)
        if not chunk:
            break
        spool.write(chunk)
    environ.update({"CONTENT_LENGTH": str(spool.tell()), "wsgi.input": spool})
    spool.seek(0)


def _without_charset(content_type: str) -> str:
    """Return a Content-Type with no parameter but its multipart boundary.

    Django decodes with whatever codec a Content-Type names, and fails on some. Everything here is UTF-8.
    """
    media_type, *parameters = content_type.split(";")
    boundary = [parameter for parameter in parameters if parameter.strip().lower().startswith("boundary=")]
    return ";".join([media_type, *boundary])


def application(environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
    environ["CONTENT_TYPE"] = _without_charset(environ.get("CONTENT_TYPE", ""))
    if "HTTP_TRANSFER_ENCODING" in environ:
        _measure_chunked_body(environ)
    return django_application(environ, start_response)


# The limit is connected here, so that commands, migrations and Celery have none.
connection_created.connect(limit_statements)

with loading_code():
    django_application = get_wsgi_application()
    _warm_up()
