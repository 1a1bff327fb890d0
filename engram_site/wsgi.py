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
    from apps.embedding.encoder import encoder
    from apps.memory.search.cache.searching import start_cache

    # One thread a request: the workers, not the model, spread the load over the cores.
    encoder(threads=1).embed(["ready"])
    start_cache()
    import_module(settings.ROOT_URLCONF)


def _measure_chunked_body(environ: dict[str, Any]) -> None:
    """Django reads no body without a Content-Length. Read just past the limit, so that it can refuse as usual."""
    spool = tempfile.SpooledTemporaryFile(2**20)  # noqa: SIM115
    while spool.tell() <= largest_body(environ.get("CONTENT_TYPE", "")) and (
        chunk := environ["wsgi.input"].read(2**16)
    ):
        spool.write(chunk)
    environ.update({"CONTENT_LENGTH": str(spool.tell()), "wsgi.input": spool})
    spool.seek(0)


def application(environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
    # Django decodes with whatever codec a Content-Type names, and fails on some. Everything here is UTF-8.
    media_type, *parameters = environ.get("CONTENT_TYPE", "").split(";")
    boundary = [parameter for parameter in parameters if parameter.strip().lower().startswith("boundary=")]
    environ["CONTENT_TYPE"] = ";".join([media_type, *boundary])
    if "HTTP_TRANSFER_ENCODING" in environ:
        _measure_chunked_body(environ)
    return django_application(environ, start_response)


# Here, so that commands, migrations and Celery have no limit.
connection_created.connect(limit_statements)

with loading_code():
    django_application = get_wsgi_application()
    _warm_up()
