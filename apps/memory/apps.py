from importlib import import_module

from django.apps import AppConfig


class MemoryConfig(AppConfig):
    name = "apps.memory"
    verbose_name = "Memory"

    def ready(self) -> None:
        import_module("apps.memory.retention")  # empties a namespace that is deleted
        import_module("apps.memory.store.adopting")  # adopts what is stored into a new log
        import_module("apps.memory.search.nearest")  # tunes each new connection
