"""Staff with a few permissions cannot use the admin to get, or to give, more than they have."""

import pytest
from django.contrib.auth.models import Group, Permission, User

from apps.keys.models import ApiKey, Grant, Namespace
from tests.support.callers import new_key

REFUSAL = "You cannot hand out more than you have"
KEYS = "/admin/keys/apikey/"

pytestmark = pytest.mark.django_db


def permission(codename):
    return Permission.objects.exclude(content_type__app_label="oauth2_provider").get(codename=codename)


@pytest.fixture
def sign_in_with(client):
    def sign_in(*codenames):
        user = User.objects.create(username="sam", is_staff=True)
        user.user_permissions.set(map(permission, codenames))
        client.force_login(user)
        return user

    return sign_in


def user_form(user, **changes):
    joined = {"date_joined_0": "2026-01-01", "date_joined_1": "00:00:00"}
    return {"username": user.username, "is_active": "on", "is_staff": "on", **joined, **changes}


@pytest.mark.parametrize("more", [{"is_admin": "on"}, {"can_pin": "on"}, {"allowed_scopes": ["public", "team"]}])
def test_a_new_key_has_no_more_than_its_maker(client, sign_in_with, more):
    sign_in_with("add_apikey")
    assert REFUSAL in client.post(f"{KEYS}add/", {"description": "mine", **more}).text
    assert not ApiKey.objects.exists()
    assert "egk_" in client.post(f"{KEYS}add/", {"description": "mine", "allowed_scopes": ["public"]}).text


def test_what_staff_have_they_can_hand_on(client, sign_in_with):
    sign_in_with("add_apikey", "pin_upload", "view_fact")
    assert "egk_" in client.post(f"{KEYS}add/", {"can_pin": "on", "allowed_scopes": ["team"]}).text


def test_connecting_an_agent_gives_it_only_the_scopes_of_whoever_connects_it(client, sign_in_with):
    sign_in_with("add_apikey", "add_namespace")
    assert "egk_" in client.post("/admin/connect/", {"name": "helper"}).text
    assert ApiKey.objects.get().allowed_scopes == ["public"]


def test_a_key_that_can_do_more_is_not_rotated_and_neither_are_those_beside_it(client, sign_in_with):
    sign_in_with("change_apikey")
    plain, _ = new_key(allowed_scopes=["public"])
    admin, _ = new_key(admin=True)
    owner, _ = new_key(allowed_scopes=["public"])
    Namespace.objects.create(name="diary", owner=owner.principal)
    before = set(ApiKey.objects.values_list("verifier"))

    def rotate(*keys):
        return client.post(KEYS, {"action": "rotate", "_selected_action": [key.pk for key in keys]}, follow=True).text

    for stronger in (admin, owner):
        page = rotate(plain, stronger)
        assert REFUSAL in page
        assert "egk_" not in page
    assert set(ApiKey.objects.values_list("verifier")) == before
    assert "egk_" in rotate(plain)


def test_a_key_gains_nothing_by_being_changed(client, sign_in_with):
    sign_in_with("change_apikey")
    key, _ = new_key(allowed_scopes=["team"])
    admin, _ = new_key(admin=True)
    assert REFUSAL in client.post(f"{KEYS}{key.pk}/change/", {"allowed_scopes": ["team"], "can_pin": "on"}).text
    assert REFUSAL in client.post(f"{KEYS}{admin.pk}/change/", {"description": "mine now"}).text
    assert client.post(f"{KEYS}{key.pk}/change/", {"allowed_scopes": ["team"], "description": "new"}).status_code == 302


def test_an_account_gains_no_role_or_permission_that_its_editor_lacks(client, sign_in_with):
    sam = sign_in_with("change_user")
    page = f"/admin/auth/user/{sam.pk}/change/"
    own = [permission("change_user").pk]
    for more in (
        {"is_superuser": "on"},
        {"user_permissions": [*own, permission("add_apikey").pk]},
        {"groups": [Group.objects.get(name="Auditors").pk]},
    ):
        assert REFUSAL in client.post(page, user_form(sam, **more)).text
    assert User.objects.get().get_all_permissions() == {"auth.change_user"}
    assert client.post(page, user_form(sam, first_name="Sam", user_permissions=own)).status_code == 302


def test_a_stronger_account_cannot_be_taken_over(client, sign_in_with):
    sign_in_with("change_user")
    root = User.objects.create(username="root", is_superuser=True, is_active=False)
    author = User.objects.create(username="author")
    Namespace.objects.create(name="diary", owner=f"user:{author.pk}")
    newcomer = User.objects.create(username="newcomer")
    passwords = {"password1": "a-long-new-one-4", "password2": "a-long-new-one-4", "usable_password": "true"}
    statuses = [
        client.post(f"/admin/auth/user/{user.pk}/password/", passwords).status_code for user in (root, author, newcomer)
    ]
    assert statuses == [403, 403, 302]
    assert REFUSAL in client.post(f"/admin/auth/user/{root.pk}/change/", user_form(root)).text


def test_a_group_gains_no_permission_that_its_editor_lacks(client, sign_in_with):
    sign_in_with("change_group")
    group = Group.objects.create(name="helpers")
    form = {"name": "helpers", "permissions": [permission("add_apikey").pk]}
    assert REFUSAL in client.post(f"/admin/auth/group/{group.pk}/change/", form).text
    assert not group.permissions.exists()


def test_managing_rights_does_not_open_a_namespace_to_oneself(client, sign_in_with):
    sign_in_with("add_grant", "change_namespace")
    namespace = Namespace.objects.create(name="diary", owner="operator")
    grant = {"namespace": namespace.pk, "principal": "user:sam", "right": 1}
    assert REFUSAL in client.post("/admin/keys/grant/add/", grant).text
    keyed = {"visibility": "private", "new_key": "open sesame"}
    assert REFUSAL in client.post(f"/admin/keys/namespace/{namespace.pk}/change/", keyed).text
    assert (Grant.objects.exists(), Namespace.objects.get().has_key) == (False, False)
