from datetime import date
from typing import Any, get_args

from django.conf import settings
from django.core.management.base import BaseCommand, CommandError, CommandParser

from apps.common.inputs import parse_input
from apps.keys.callers import OPERATOR
from apps.keys.confining import warnings_about
from apps.keys.models import SCOPES
from apps.keys.schemas import NewKey, RightName
from apps.keys.services.api_keys import create_key, import_key


class Command(BaseCommand):
    help = "Create an API key and print it, alone, on standard output. It cannot be shown again."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--admin", action="store_true", help="may manage keys and read everything")
        parser.add_argument("--entity", dest="entity_uri", metavar="URI", help="stigmem://authority/type/id")
        parser.add_argument("--description")
        parser.add_argument(
            "--namespace",
            "--namespaces",
            dest="namespaces",
            action="extend",
            nargs="+",
            metavar="NAME",
            help="confine it to these names, or prefixes such as 'user-*'; needs --right",
        )
        parser.add_argument("--right", choices=get_args(RightName), help="the most that it may do there")
        parser.add_argument("--review", action="store_true", help="its changes wait until a manager approves them")
        parser.add_argument("--parent", metavar="user:NAME", help="whose rights it has part of; default: the operator")
        parser.add_argument("--default-namespace", metavar="NAME", help="for requests that name none")
        parser.add_argument("--scope", dest="allowed_scopes", action="append", choices=SCOPES, help="default: all")
        parser.add_argument(
            "--delegate",
            dest="allowed_source_entities",
            action="append",
            metavar="URI",
            help="another source it may claim",
        )
        parser.add_argument("--can-pin", action="store_true", help="may spend the node's Arweave wallet")
        parser.add_argument("--rate-limit", type=int, metavar="REQUESTS", help="a window; default: no limit")
        parser.add_argument("--expires", dest="expires_at", metavar="TIME", help="ISO 8601")
        parser.add_argument("--expires-in", type=int, metavar="SECONDS")
        parser.add_argument("--import-sha256", metavar="HEX", help="accept an existing key, given its hash, instead")

    def handle(self, *, import_sha256: str | None, parent: str | None, **options: Any) -> None:
        values = parse_input(NewKey, options)
        if import_sha256 is None:
            key, raw_key = create_key(OPERATOR, values, parent=parent or "")
            for warning in warnings_about(key):
                self.stderr.write(warning)
            self.stderr.write(f"Created {key.principal}. Keep the key below: it is shown only once.", str)
            self.stdout.write(raw_key)
            return
        if parent:
            raise CommandError("An imported key cannot have a --parent.")
        deadline = settings.ENGRAM_LEGACY_KEYS_UNTIL
        if deadline is None or deadline < date.today():
            raise CommandError("Set ENGRAM_LEGACY_KEYS_UNTIL to the last day on which imported keys may be upgraded.")
        key = import_key(OPERATOR, values, sha256_hex=import_sha256)
        self.stderr.write(f"Imported {key.principal}.", str)
