from enum import IntEnum

from django.conf import settings

from apps.common.inputs import Input, Text
from apps.keys.callers import OPERATOR, Caller
from apps.keys.models import Namespace
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import NotAuthenticated, Refusal


class Right(IntEnum):
    READ = 1
    WRITE = 2


class NamespaceClaim(Input):
    namespace: Text | None = None


def open_space(caller: Caller, claim: NamespaceClaim, right: Right) -> Namespace | None:
    if claim.namespace not in (None, PUBLIC_SPACE):
        raise Refusal("This node has no namespaces.", code="namespace_denied", status=403)
    allowed = {"none": 0, "read": Right.READ, "write": Right.READ if caller.cross_site else Right.WRITE}
    if caller is not OPERATOR and right > allowed[settings.ENGRAM_ANONYMOUS]:
        raise NotAuthenticated("This needs a credential.")
    return None
