from urllib.parse import urlsplit

import pytest
from django.contrib.auth.models import User
from django.test import Client

from apps.keys.callers import OPERATOR
from apps.keys.models import ApiKey, Grant, Namespace, Right
from apps.keys.schemas import NewNamespace
from apps.keys.services.namespaces import create_namespace
from tests.support.connectors import CALLBACK, RESOURCE, Connector, answer_in, call_tool
from tests.support.team import person


def result_of(tokens, tool, **arguments):
    return call_tool(tokens, tool, **arguments).json()["result"]


def test_a_connector_writes_under_its_own_name_in_the_chosen_namespace_and_nowhere_else(ann, connector):
    tokens = connector.connect(ann, new_namespace="notes")

    assert result_of(tokens, "remember", text="The gate code is 4012.")["isError"] is False
    [hit] = result_of(tokens, "recall", query="gate code", mode="keyword")["structuredContent"]["results"]
    assert (hit["namespace"], hit["writer_name"]) == ("notes", "Assistant")
    for elsewhere in ("team", "__public__", "unused"):
        assert result_of(tokens, "remember", text="Astray.", namespace=elsewhere)["isError"] is True
    notes = Namespace.objects.get(name="notes")
    assert (notes.owner, notes.has_trash) == (f"user:{User.objects.get().pk}", True)


def test_the_right_and_the_review_are_those_that_the_person_chose_and_still_has(ann):
    reading = Connector().connect(ann, namespace="team", right="read", review="on")
    reviewed = Connector().connect(ann, namespace="team", review="on")

    assert result_of(reading, "remember", text="No.")["isError"] is True
    assert result_of(reviewed, "remember", text="Perhaps.")["structuredContent"]["status"] == "pending"
    Grant.objects.update(right=Right.READ)
    assert result_of(reviewed, "remember", text="No longer.")["isError"] is True


def test_the_page_names_the_connector_as_text_and_its_host_and_cannot_be_framed(ann):
    create_namespace(OPERATOR, NewNamespace(name="not-hers"))
    page = ann.get(Connector(client_name="<b>Bank</b>\u202e\n ok").consent_page())

    for shown in ("&lt;b&gt;Bank&lt;/b&gt; ok", "<strong>assistant.example</strong>", "proves nothing", ">team<"):
        assert shown in page.text
    assert "not-hers" not in page.text
    assert page["X-Frame-Options"] == "DENY"
    assert "frame-ancestors 'none'" in page["Content-Security-Policy"]


def test_consent_is_asked_for_again_whatever_the_connector_prefers(ann, connector, tokens):
    assert ann.get(connector.consent_page(approval_prompt="auto", prompt="none")).status_code == 200
    assert ApiKey.objects.count() == 1


def test_both_answers_carry_the_state_and_the_issuer_and_declining_makes_nothing(ann, connector):
    declined = connector.consent(ann, answer="deny", new_namespace="notes")["Location"]
    assert answer_in(declined)["error"] == "access_denied"
    assert (ApiKey.objects.count(), Namespace.objects.count()) == (0, 1)

    for address in (declined, connector.consent(ann, namespace="team")["Location"]):
        assert address.startswith(f"{CALLBACK}?")
        assert (answer_in(address)["state"], answer_in(address)["iss"]) == ("a&b=c", "http://testserver")


def test_sending_the_form_twice_leaves_one_live_key(ann, connector):
    first, second = (connector.code(ann, new_namespace="notes") for _ in range(2))

    assert ApiKey.objects.filter(revoked_at=None).count() == 1
    assert connector.exchange(first).json()["error"] == "invalid_grant"
    assert connector.exchange(second).status_code == 200


@pytest.mark.parametrize(
    ("choices", "status"),
    [
        ({}, 400),
        ({"namespace": "team", "new_namespace": "notes"}, 400),
        ({"namespace": "team", "right": "manage"}, 403),
        ({"namespace": "te*"}, 400),
        ({"namespace": "unused"}, 404),
        ({"new_namespace": "team"}, 409),
        ({"new_namespace": "my notes\x00"}, 400),
        ({"new_namespace": "notes", "right": "admin"}, 400),
        ({"new_namespace": "notes", "right": "manage", "review": "on"}, 400),
    ],
    ids=str,
)
def test_a_wrong_choice_is_explained_on_the_form_and_makes_nothing(ann, connector, choices, status):
    page = connector.consent(ann, **choices)

    assert page.status_code == status
    assert 'role="alert"' in page.text
    assert 'value="allow"' in page.text
    assert (ApiKey.objects.count(), Namespace.objects.count()) == (0, 1)


def test_two_people_connect_one_connector_apart(ann, connector):
    hers = connector.code(ann, namespace="team")
    his = connector.connect(person("bo", Right.READ), namespace="team", right="read")

    assert result_of(connector.exchange(hers).json(), "remember", text="Hers.")["isError"] is False
    assert result_of(his, "remember", text="His.")["isError"] is True


def test_the_form_needs_its_csrf_token(ann, connector):
    strict = Client(enforce_csrf_checks=True)
    strict.cookies = ann.cookies
    assert connector.consent(strict, namespace="team").status_code == 403
    assert not ApiKey.objects.exists()


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        ({"resource": None}, "invalid_target"),
        ({"resource": "http://testserver"}, "invalid_target"),
        ({"resource": "https://other.example/mcp"}, "invalid_target"),
        ({"code_challenge": None}, "invalid_request"),
        ({"code_challenge": "x" * 200}, "invalid_request"),
        ({"code_challenge_method": None}, "invalid_request"),
        ({"code_challenge_method": "plain"}, "invalid_request"),
        ({"response_type": None}, "invalid_request"),
        ({"response_type": "token"}, "unsupported_response_type"),
        ({"response_type": "code token"}, "unauthorized_client"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_faulty_request_gets_no_code_and_a_link_that_carries_the_error_back(ann, connector, changes, error):
    page = ann.post(connector.consent_page(**changes), {"answer": "allow", "namespace": "team", "right": "read"})

    assert page.status_code == 400
    answer = answer_in(page.context["return_url"])
    assert (answer["error"], answer["iss"], answer["state"]) == (error, "http://testserver", "a&b=c")
    assert not ApiKey.objects.exists()


@pytest.mark.parametrize(
    "changes",
    [
        {"client_id": None},
        {"client_id": "unknown"},
        {"client_id": "\x00"},
        {"redirect_uri": None},
        {"redirect_uri": "https://other.example/callback"},
        {"redirect_uri": f"{CALLBACK}?more"},
        {"redirect_uri": "https://assistant.example:port/callback"},
        {"resource": [RESOURCE, RESOURCE]},
    ],
    ids=str,
)
def test_a_request_with_no_proven_address_leads_nowhere(ann, connector, changes):
    page = ann.get(connector.consent_page(**changes), headers={"Accept": "text/html"})
    assert page.status_code == 400
    assert ".example" not in page.text


@pytest.mark.parametrize("host", ["localhost", "127.0.0.1", "[::1]"])
def test_a_local_program_may_listen_on_any_port(ann, host):
    address = Connector(redirect_uris=[f"http://{host}/callback"]).consent_page(
        redirect_uri=f"http://{host}:50123/callback", resource=f"{RESOURCE}?namespace=team", scope="offline_access"
    )

    assert "your own computer" in ann.get(address).text
    approved = ann.post(address, {"answer": "allow", "namespace": "team", "right": "read"})
    assert urlsplit(approved["Location"]).port == 50123
