import shutil
from pathlib import Path
from typing import Any

from django.conf import settings
from django.core.management.base import BaseCommand, CommandParser

from apps.common.search_models import DEFAULT, MULTILINGUAL
from apps.embedding.catalogue import fetch_model, reranker_name
from apps.embedding.own_models import short_name
from apps.embedding.preparation import copy_models, fetch_models
from apps.embedding.registry import BUILT_IN_MODELS


class Command(BaseCommand):
    help = "Fetch the models that the settings call for, so that the node can start with no network."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("folder", nargs="?", type=Path, help="put them here, to carry to a machine with no network")
        parser.add_argument("--multilingual", action="store_true", help="also the two multilingual models (970 MB)")

    def handle(self, *, folder: Path | None, multilingual: bool, **options: Any) -> None:
        searching = [DEFAULT, settings.ENGRAM_SEARCH_MODEL, *settings.ENGRAM_SEARCH_MODELS]
        rerankers = [reranker_name(language) for language in ["english", *settings.ENGRAM_RERANKERS]]
        rerankers.append(reranker_name(settings.ENGRAM_LANGUAGE, settings.ENGRAM_SEARCH_MODEL))
        if multilingual:
            searching.append(MULTILINGUAL)
            rerankers += [reranker_name("other"), reranker_name("english", MULTILINGUAL)]
        reranking = [name for name in rerankers if name]
        names = list(dict.fromkeys(searching + reranking))
        built_in = [BUILT_IN_MODELS[name] for name in names if name in BUILT_IN_MODELS]
        own = {
            name: fetch_model(name, self.stdout.write, reranks=name in reranking)
            for name in names
            if name not in BUILT_IN_MODELS
        }
        if folder is None:
            fetch_models(built_in, self.stdout.write)
            return
        folder = folder.absolute()
        copy_models(built_in, folder, self.stdout.write)
        for name, source in own.items():
            shutil.copytree(source, folder / short_name(name), dirs_exist_ok=True)
        self.stdout.write(f"Copy the folder to the other machine, and set its path there: ENGRAM_MODEL_PATH={folder}")
