"""Celery's command line, as `serve` runs it."""

import os

from engram_site.processes.startup import loading_code

if __name__ == "__main__":
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "engram_site.settings")
    with loading_code():
        import django
        from celery.__main__ import main

        django.setup()
    main()
