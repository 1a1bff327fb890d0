"""Takes the toolkit's pages out of the console, where they would change clients and tokens past the gate.

A connection shows there as its API key.
"""

from importlib import import_module

from django.apps import apps
from django.contrib import admin

import_module("oauth2_provider.admin")
admin.site.unregister(list(filter(admin.site.is_registered, apps.get_app_config("oauth2_provider").get_models())))
