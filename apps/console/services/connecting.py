"""All that a new agent needs, made in one step."""

from django.db import transaction

from apps.common.inputs import parse_input
from apps.keys.callers import Caller
from apps.keys.delegation import scopes_of
from apps.keys.models import ADVISED_TRASH_DAYS, ApiKey, Namespace
from apps.keys.schemas import NewKey, NewNamespace
from apps.keys.services.api_keys import create_key
from apps.keys.services.namespaces import create_namespace


@transaction.atomic
def make_agent(caller: Caller, name: str, *, form_id: str = "") -> tuple[ApiKey, str]:
    """Make a key that owns a private namespace of that name and uses it by default. Returns it with its secret."""
    namespace = parse_input(NewNamespace, {"name": name, "trash_days": ADVISED_TRASH_DAYS})
    wanted = parse_input(NewKey, {"description": name, "default_namespace": name, "allowed_scopes": scopes_of(caller)})
    key, secret = create_key(caller, wanted, form_id=form_id)
    # A repeat of the form gets the same key, which has its namespace already.
    if not Namespace.objects.filter(name=name, owner=key.principal).exists():
        create_namespace(caller, namespace, owner=key.principal)
    return key, secret
