"""Reading a connector's request, and turning a person's consent into a confined key and a code."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import parse_qs, urlencode, urlsplit

from django.contrib.auth.models import User
from django.db import transaction
from django.db.models import Case, When
from oauth2_provider.cimd import is_cimd_client_id
from oauth2_provider.models import Application, Grant
from oauth2_provider.oauth2_backends import get_oauthlib_core
from oauthlib.common import add_params_to_uri
from oauthlib.oauth2 import FatalClientError, InvalidClientIdError, OAuth2Error

from apps.common.sql import lock_until_commit
from apps.keys.callers import Caller
from apps.keys.models import ADVISED_TRASH_DAYS, Visibility
from apps.keys.schemas import NamespaceClaim, NewKey, NewNamespace, check_name
from apps.keys.services import api_keys, namespaces
from apps.oauth import connections
from apps.oauth.addresses import LOOPBACK_HOSTS, is_safe_address, is_same_resource
from apps.oauth.models import Connection
from apps.oauth.registration import charge_for_registration
from apps.oauth.schemas import Consent
from apps.protocol.errors import InvalidInput

LISTED_NAMESPACES = 200
S256_CHALLENGE = re.compile(r"[A-Za-z0-9_-]{43}")


@dataclass(frozen=True)
class ConnectorRequest:
    """A request for consent from a known client, whose address for the answer is one that it registered."""

    client: Application
    redirect_uri: str
    parameters: Mapping[str, str]
    issuer: str
    resource: str
    # OAuth's code for what is wrong with the rest of the request, and an explanation.
    fault: tuple[str, str] | None

    @property
    def host(self) -> str:
        return urlsplit(self.redirect_uri).hostname or ""

    @property
    def is_local(self) -> bool:
        return self.host in LOOPBACK_HOSTS

    @property
    def name(self) -> str:
        return self.client.name or self.host

    @property
    def publisher(self) -> str | None:
        """The host that serves the client's metadata document, if it has one."""
        return urlsplit(self.client.client_id).hostname

    def refusal_url(self, error: str, description: str) -> str:
        fields = {"error": error, "error_description": description, "iss": self.issuer}
        if "state" in self.parameters:
            fields["state"] = self.parameters["state"]
        return add_params_to_uri(self.redirect_uri, fields.items())


def read_request(caller: Caller, parameters: Mapping[str, str], *, issuer: str, resource: str) -> ConnectorRequest:
    """Check a connector's request. Raises InvalidInput if there is no address that may be told what is wrong."""
    redirect_uri = parameters.get("redirect_uri", "")
    if not is_safe_address(redirect_uri):
        raise InvalidInput("A connector must send a redirect_uri with https, or on loopback.", code="invalid_request")
    clients = Application.objects.filter(client_id=parameters.get("client_id"))
    has_document = is_cimd_client_id(parameters.get("client_id"))
    if has_document and not clients.exists():
        charge_for_registration(caller.address)
    try:
        get_oauthlib_core().server.validate_authorization_request(_as_uri(parameters))
        fault = _fault_in(parameters, resource)
    except InvalidClientIdError:
        raise _unknown_client(has_document) from None
    except FatalClientError as error:
        raise InvalidInput(f"The connector's request is wrong. {error.description}", code=error.error) from None
    except OAuth2Error as error:
        fault = (error.error, error.description or "The response_type must be code.")
    return ConnectorRequest(clients.get(), redirect_uri, parameters, issuer, resource, fault)


def _as_uri(parameters: Mapping[str, str]) -> str:
    return f"?{urlencode(parameters)}"


def _unknown_client(has_document: bool) -> InvalidInput:
    if has_document:
        # The cause stays in the log, so that nobody learns here which hosts a private network has.
        message = (
            "The connector's metadata document could not be fetched from a public address, or is not valid. "
            "The node's log has the cause."
        )
    else:
        message = "This node does not know that connector. Remove it from your app and add it again."
    return InvalidInput(message, code="invalid_client")


def _fault_in(parameters: Mapping[str, str], resource: str) -> tuple[str, str] | None:
    is_s256 = parameters.get("code_challenge_method") == "S256"
    if not (is_s256 and S256_CHALLENGE.fullmatch(parameters["code_challenge"])):
        return "invalid_request", "The code_challenge must be made with the method S256."
    if not is_same_resource(parameters.get("resource", ""), resource):
        return "invalid_target", f"The resource must be {resource}."
    return None


def list_offered_namespaces(caller: Caller) -> list[str]:
    """Return the names to choose from: the person's own first, and those that others published last."""
    rank = Case(When(owner=caller.principal, then=0), When(visibility=Visibility.PRIVATE, then=1), default=2)
    ranked = namespaces.list_namespaces(caller).order_by(rank, "name")
    return list(ranked.values_list("name", flat=True)[:LISTED_NAMESPACES])


@transaction.atomic
def approve(caller: Caller, user: User, asked: ConnectorRequest, consent: Consent) -> str:
    """Make the connector's key, and return the address that takes its code to it."""
    assert asked.fault is None
    name = check_name(consent.namespace or consent.new_namespace)
    already_chosen = _withdraw_earlier_consent(caller, user, asked)
    if consent.namespace:
        namespaces.get_namespace(caller, NamespaceClaim(namespace=name))
    elif name not in already_chosen:
        namespaces.create_namespace(caller, NewNamespace(name=name, trash_days=ADVISED_TRASH_DAYS))
    review = consent.review and consent.right == "write"
    values = NewKey(description=asked.name, namespaces=[name], right=consent.right, review=review)
    key, _ = api_keys.create_key(caller, values)

    headers, _, _ = get_oauthlib_core().server.create_authorization_response(
        _as_uri(asked.parameters), credentials={"user": user, "resource": [asked.resource]}
    )
    code = parse_qs(urlsplit(headers["Location"]).query)["code"][-1]
    Connection.objects.create(key=key, client=asked.client, code=Grant.objects.get(code=code))
    return add_params_to_uri(headers["Location"], [("iss", asked.issuer)])


def _withdraw_earlier_consent(caller: Caller, user: User, asked: ConnectorRequest) -> list[str]:
    """End what the same form made when it was sent before, as by a double click. Return the namespaces it chose."""
    lock_until_commit(f"oauth-consent:{caller.principal}")
    earlier = connections.lock(
        Connection.objects.filter(
            client=asked.client, code__user=user, code__code_challenge=asked.parameters["code_challenge"]
        )
    )
    if earlier is None:
        return []
    connections.end(earlier, actor=caller.principal)
    return earlier.key.namespaces
