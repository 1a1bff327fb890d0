import pytest
from django.contrib.auth.models import User

from apps.changes.management.arguments import find_holder
from apps.keys.callers import OPERATOR, canonical_holder
from apps.keys.models import Right
from apps.keys.rights import Access
from apps.keys.schemas import NamespaceClaim
from apps.keys.services import members
from apps.protocol.errors import InvalidInput
from tests.support.callers import new_key
from tests.support.team import make_team


@pytest.fixture
def grant_to(post):
    make_team()
    _, headers = new_key(admin=True)

    def grant(principal):
        reply = post("/v1/namespaces/team/grants", headers=headers, principal=principal, right="read").json()
        return reply.get("principal") or reply["code"]

    return grant


def test_a_number_is_refused_only_while_it_means_two_people(grant_to):
    User.objects.create(pk=9003, username="ann")
    assert grant_to("user:9003") == grant_to("user:ann") == "user:9003"
    User.objects.create(pk=9004, username="9003")
    User.objects.create(pk=9005, username="9005")
    User.objects.create(pk=9006, username="777777")
    assert grant_to("user:9003") == "ambiguous_principal"
    assert (grant_to("userid:9003"), grant_to("username:9003")) == ("user:9003", "user:9004")
    assert (grant_to("user:9005"), grant_to("user:777777")) == ("user:9005", "user:9006")
    assert {grant_to(name) for name in ("userid:ann", "username:9004", "user:" + "9" * 99)} == {"unknown_principal"}


def test_a_deleted_persons_id_does_not_pass_to_someone_of_that_name(grant_to, admin_client):
    User.objects.create(pk=9003, username="ann")
    User.objects.create(pk=9004, username="9003")
    admin_client.post("/admin/auth/user/9003/delete/", {"post": "yes"})
    assert not User.objects.filter(pk=9003).exists()
    assert grant_to("user:9003") == "ambiguous_principal"


def test_the_pages_and_the_command_reach_someone_whose_id_is_anothers_username(db):
    make_team()
    User.objects.create(pk=9003, username="ann")
    User.objects.create(pk=9004, username="9003")
    claim = NamespaceClaim(namespace="team")
    granted = members.share(OPERATOR, claim, who="ann", access=Access(Right.READ))
    assert members.change_right(OPERATOR, claim, granted.pk, Access(Right.WRITE)).principal == "user:9003"
    typed = ["ann", "userid:9003", "username:9003"]
    assert [canonical_holder(find_holder(each)) for each in typed] == ["user:9003", "user:9003", "user:9004"]
    with pytest.raises(InvalidInput, match="one person's id"):
        canonical_holder(find_holder("user:9003"))
