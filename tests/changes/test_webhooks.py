"""Webhooks, against receivers on loopback that each test starts."""

import json
import socket
import threading
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from io import StringIO

import pytest
import standardwebhooks
from django.contrib.auth.models import Permission, User
from django.core.management import call_command
from django.db import transaction
from django.utils import timezone

from apps.changes.models import Webhook
from apps.changes.services.webhooks import MAX_WEBHOOKS
from apps.changes.tasks import deliver_webhooks
from apps.changes.webhooks import delivering, sending
from apps.changes.webhooks.delivering import retry_delay, start_deliveries
from apps.changes.webhooks.leases import lease_due
from apps.keys.models import ApiKey, AuditEvent, Ban, Grant, Right
from apps.protocol.errors import NotFound
from apps.receipts.log.origins import note_restore, prepare_log
from apps.receipts.models import Log
from tests.support.callers import hotkey_headers, new_key, register
from tests.support.database import run
from tests.support.keypairs import BOB
from tests.support.servers import stub_server
from tests.support.vectors import vector
from tests.support.waiting import wait_for

HOOKS = "/v1/namespaces/team/webhooks"
NAMESPACE_KEY = "the key of the team"


class Receiver:
    """A server that keeps each request, and answers with `status` once `may_answer` is set."""

    def __init__(self):
        self.url = ""
        self.requests = []
        self.status = 204
        self.reply_headers = {}
        self.may_answer = threading.Event()
        self.may_answer.set()

    def answer(self, method, path, body, headers):
        self.requests.append((body, dict(headers)))
        self.may_answer.wait()
        return self.status, b"", self.reply_headers

    def change_ids(self):
        return [change["id"] for body, _ in self.requests for change in json.loads(body)["data"]["changes"]]

    def message_ids(self):
        return [headers["webhook-id"] for _, headers in self.requests]


class Team:
    """A namespace, as its owner uses it."""

    def __init__(self, client, post):
        self.client = client
        self.post = post
        self.key, self.owner = new_key()
        self.written = 0
        assert post("/v1/namespaces", name="team", namespace_key=NAMESPACE_KEY, headers=self.owner).status_code == 201

    def add(self, url, headers=None):
        reply = self.post(HOOKS, url=url, headers=headers or self.owner)
        assert reply.status_code == 201, reply.text
        return reply.json()

    def write(self, namespace="team", **fields):
        self.written += 1
        fields = {"raw_embedding": vector(self.written), "namespace": namespace, **fields}
        reply = self.post("/IngestSynapse", fields, headers=self.owner).json()
        assert reply.get("cid"), reply
        return reply

    def grant(self, principal, right="manage"):
        reply = self.post("/v1/namespaces/team/grants", principal=principal, right=right, headers=self.owner)
        assert reply.status_code == 201, reply.text

    def webhooks(self):
        return self.client.get(HOOKS, headers=self.owner).json()["webhooks"]

    def feed(self):
        return self.client.get("/v1/changes?namespace=team", headers=self.owner).json()["changes"]

    def change_ids(self):
        return [change["id"] for change in self.feed()]


@pytest.fixture
def team(client, post, settings):
    settings.ENGRAM_ALLOW_PRIVATE_WEBHOOKS = True
    return Team(client, post)


@pytest.fixture
def new_receiver(db):
    with ExitStack() as stack:

        def start():
            receiver = Receiver()
            receiver.url = stack.enter_context(stub_server(receiver.answer)) + "/hook/token-in-path"
            stack.callback(finish_deliveries)
            stack.callback(receiver.may_answer.set)
            return receiver

        yield start


@pytest.fixture
def receiver(new_receiver):
    return new_receiver()


def finish_deliveries():
    for thread in threading.enumerate():
        if thread.name == delivering.THREAD_NAME:
            thread.join()


def deliver():
    """Deliver what is due, and return for how many webhooks that was."""
    threads = start_deliveries()
    for thread in threads:
        thread.join()
    return len(threads)


def retry_now():
    Webhook.objects.update(retry_at=timezone.now() - timedelta(seconds=1))
    return deliver()


@contextmanager
def endless_server(start, repeated, pause_secs):
    """Answer one request with `start`, and then with `repeated` until the client hangs up."""
    done = threading.Event()

    def serve():
        with suppress(OSError), listener.accept()[0] as peer:
            peer.recv(65536)
            peer.sendall(start)
            while not done.wait(pause_secs):
                peer.sendall(repeated)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}/"
        finally:
            done.set()


def test_a_manager_adds_lists_and_removes_a_webhook(team, client, receiver):
    added = team.add(receiver.url)
    secret = added.pop("secret")
    assert (added["url"], added["status"], added["last_error"]) == (receiver.url, "active", None)
    assert team.webhooks() == [added]
    assert secret.removeprefix("whsec_") not in str(run("SELECT * FROM changes_webhook"))

    team.write()
    assert [client.delete(f"{HOOKS}/{added['id']}", headers=team.owner).status_code for _ in range(2)] == [204, 404]
    assert (team.webhooks(), deliver()) == ([], 0)
    details = {"id": added["id"], "origin": receiver.url.removesuffix("/hook/token-in-path")}
    events = AuditEvent.objects.filter(action__startswith="webhook").order_by("pk")
    assert list(events.values_list("action", "details")) == [("webhook.added", details), ("webhook.removed", details)]


def test_only_a_manager_of_its_own_namespace_reaches_a_webhook(team, client, post, receiver):
    added = team.add(receiver.url)
    key, writer = new_key()
    team.grant(key.principal, "write")
    post("/v1/namespaces", name="own", headers=writer)
    assert post(HOOKS, url=receiver.url, headers=writer).status_code == 403
    assert client.get(HOOKS, headers=writer).status_code == 403
    assert client.delete(f"/v1/namespaces/own/webhooks/{added['id']}", headers=writer).status_code == 404
    assert client.delete(f"{HOOKS}/{10**30}", headers=team.owner).status_code == 404
    assert len(team.webhooks()) == 1


def test_a_namespace_has_a_limit_and_takes_its_webhooks_with_it(team, client, post, receiver):
    for _ in range(MAX_WEBHOOKS):
        team.add(receiver.url)
    refused = post(HOOKS, url=receiver.url, headers=team.owner)
    assert (refused.status_code, refused.json()["code"]) == (409, "too_many_webhooks")
    assert client.delete("/v1/namespaces/team", headers=team.owner).status_code == 200
    assert not Webhook.objects.exists()


def test_a_malformed_url_is_refused(team, post):
    malformed = [
        "", "localhost/hook", "ftp://localhost/", "http://", "http://[::1", "http://localhost:99999/",
        "http://localhost:0/", "http://localhost/a b", "http://localhost/\n", "http://localhost\\x/",
        "http://localhost/é", "http://me:secret@localhost/", "http://localhost/" + "x" * 2000, 7,
    ]  # fmt: skip
    for url in malformed:
        refused = post(HOOKS, url=url, headers=team.owner)
        assert (refused.json()["code"], "url" in refused.text) == ("invalid_field", True), url
    assert team.webhooks() == []


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_a_private_address_is_refused_when_added_and_at_each_delivery(team, post, receiver, settings, host):
    url = receiver.url.replace("127.0.0.1", host)
    team.add(url)
    team.write()

    settings.ENGRAM_ALLOW_PRIVATE_WEBHOOKS = False
    refused = post(HOOKS, url=url, headers=team.owner)
    assert refused.json()["code"] == "address_not_public"
    assert "ENGRAM_ALLOW_PRIVATE_WEBHOOKS" in refused.text
    deliver()
    [webhook] = team.webhooks()
    assert "not public" in webhook["last_error"]
    assert receiver.requests == []

    settings.ENGRAM_ALLOW_PRIVATE_WEBHOOKS = True
    retry_now()
    assert receiver.change_ids() == team.change_ids()


def test_a_message_is_signed_and_has_only_the_ids_of_later_changes_in_its_namespace(team, receiver):
    team.write()
    secret = team.add(receiver.url)["secret"]
    team.write(key="boiler", text="It is serviced in May.")
    team.write(namespace="other")
    team.write(namespace=None)
    team.write(key="boiler", text="It is serviced in June.")
    deliver()

    [(body, headers)] = receiver.requests
    changes = [{name: change[name] for name in ("id", "action", "actor", "time")} for change in team.feed()[1:]]
    assert [change["action"] for change in changes] == ["store", "correct"]
    assert standardwebhooks.Webhook(secret).verify(body, headers) == {
        "type": "namespace.changed",
        "timestamp": changes[-1]["time"],
        "data": {"namespace": "team", "changes": changes},
    }
    assert headers["Content-Type"] == "application/json"
    with pytest.raises(standardwebhooks.WebhookVerificationError):
        standardwebhooks.Webhook(team.add(receiver.url)["secret"]).verify(body, headers)


def test_a_backlog_arrives_once_and_in_order(team, receiver, monkeypatch):
    monkeypatch.setattr(delivering, "CHANGES_PER_MESSAGE", 2)
    monkeypatch.setattr(delivering, "MESSAGES_PER_LEASE", 2)
    team.add(receiver.url)
    for _ in range(5):
        team.write()
    assert [deliver() for _ in range(3)] == [1, 1, 0]
    assert receiver.change_ids() == team.change_ids()
    assert len(set(receiver.message_ids())) == 3


def test_a_webhook_whose_namespace_is_quiet_is_not_touched(team, receiver, django_assert_num_queries):
    with django_assert_num_queries(1):
        assert deliver() == 0
    team.add(receiver.url)
    before = run("SELECT xmin::text FROM changes_webhook")
    team.write(namespace="other")
    team.write(namespace=None)
    assert deliver() == 0
    assert run("SELECT xmin::text FROM changes_webhook") == before


def test_a_retry_waits_and_is_the_same_message(team, receiver):
    secret = team.add(receiver.url)["secret"]
    receiver.status = 500
    team.write()
    deliver()
    team.write()
    retry_now()
    [webhook] = team.webhooks()
    assert (webhook["status"], webhook["failures"]) == ("failing", 2)
    assert "HTTP 500" in webhook["last_error"]
    assert deliver() == 0

    receiver.status = 200
    retry_now()
    first, second = team.change_ids()
    assert receiver.change_ids() == [first, first, first, second]
    assert len({(headers["webhook-id"], body) for body, headers in receiver.requests[:3]}) == 1
    assert all(standardwebhooks.Webhook(secret).verify(*request) for request in receiver.requests)
    [webhook] = team.webhooks()
    assert [webhook[name] for name in ("status", "failures", "last_error", "retry_at")] == ["active", 0, None, None]
    assert webhook["last_delivered_at"]


@pytest.mark.parametrize(("failures", "secs"), [(1, 5), (2, 300), (9, 86400), (1000, 86400)])
def test_retries_are_spread_around_the_schedule(failures, secs):
    delays = {retry_delay(failures).total_seconds() for _ in range(20)}
    assert len(delays) > 1
    assert all(0.9 * secs <= delay <= 1.1 * secs for delay in delays)


def test_410_disables_a_webhook(team, new_receiver):
    gone, live = new_receiver(), new_receiver()
    gone.status = 410
    team.add(gone.url)
    team.add(live.url)
    for _ in range(2):
        team.write()
        retry_now()
    assert [webhook["status"] for webhook in team.webhooks()] == ["disabled", "active"]
    assert (len(gone.requests), len(live.requests)) == (1, 2)


def test_neither_a_redirect_nor_a_proxy_is_followed(team, new_receiver, monkeypatch):
    receiver, elsewhere = new_receiver(), new_receiver()
    receiver.status = 307
    receiver.reply_headers = {"Location": elsewhere.url}
    for name in ("http_proxy", "HTTP_PROXY"):
        monkeypatch.setenv(name, elsewhere.url)
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    team.add(receiver.url)
    team.write()
    deliver()
    assert (len(receiver.requests), elsewhere.requests) == (1, [])
    assert "redirects are not followed" in team.webhooks()[0]["last_error"]


def test_a_hanging_receiver_holds_up_no_task_no_write_and_no_other_webhook(team, client, new_receiver, monkeypatch):
    monkeypatch.setattr(sending, "DEADLINE_SECS", 600)
    hanging, live = new_receiver(), new_receiver()
    hanging.may_answer.clear()
    stuck = team.add(hanging.url)
    team.add(live.url)
    for count in (1, 2):
        team.write()
        deliver_webhooks()
        wait_for(lambda count=count: len(live.requests) == count and hanging.requests, pause_secs=0.01)
        wait_for(lambda: Webhook.objects.filter(url=live.url, lease=None).exists(), pause_secs=0.01)
    assert live.change_ids() == team.change_ids()

    assert client.delete(f"{HOOKS}/{stuck['id']}", headers=team.owner).status_code == 204
    hanging.may_answer.set()
    finish_deliveries()
    assert len(hanging.requests) == 1


def test_a_worker_sends_to_a_bounded_number_of_webhooks_and_to_healthy_ones_first(team, new_receiver, monkeypatch):
    monkeypatch.setattr(delivering, "MOST_THREADS", 1)
    failing, healthy = new_receiver(), new_receiver()
    team.add(failing.url)
    Webhook.objects.update(failures=1)
    team.add(healthy.url)
    team.write()
    healthy.may_answer.clear()
    assert [len(start_deliveries()) for _ in range(2)] == [1, 0]
    healthy.may_answer.set()
    finish_deliveries()
    assert (len(healthy.requests), len(failing.requests)) == (1, 0)
    deliver()
    assert failing.change_ids() == team.change_ids()


def test_a_dripping_reply_ends_at_the_deadline(team, monkeypatch):
    monkeypatch.setattr(sending, "DEADLINE_SECS", 0.3)
    with endless_server(b"HTTP/1.1 200 OK\r\nX-Slow: ", b"x", pause_secs=0.05) as url:
        team.add(url)
        team.write()
        deliver()
    assert "did not answer" in team.webhooks()[0]["last_error"]


def test_the_body_of_a_reply_is_not_read(team):
    with endless_server(b"HTTP/1.1 200 OK\r\n\r\n", b"x" * 65536, pause_secs=0) as url:
        team.add(url)
        team.write()
        deliver()
    assert team.webhooks()[0]["last_delivered_at"]


def test_a_receiver_that_is_down_or_speaks_no_http_is_failing(team, receiver):
    with socket.socket() as not_listening, endless_server(b"hello\r\n\r\n", b"", pause_secs=1) as not_http:
        not_listening.bind(("127.0.0.1", 0))
        team.add(f"http://127.0.0.1:{not_listening.getsockname()[1]}/")
        team.add(not_http)
        team.write()
        deliver()
    down, broken = team.webhooks()
    assert "could not connect" in down["last_error"]
    assert "request failed" in broken["last_error"]


def test_a_lease_keeps_other_workers_off_until_it_runs_out(team, receiver):
    team.add(receiver.url)
    team.write()
    [of_dead_worker] = lease_due(10)
    assert deliver() == 0
    Webhook.objects.update(leased_until=timezone.now() - timedelta(seconds=1))
    assert deliver() == 1
    assert receiver.change_ids() == team.change_ids()
    assert not of_dead_worker.renew(cursor="")


def test_a_message_whose_success_was_not_recorded_is_sent_again(team, receiver, monkeypatch):
    def crash(lease):
        raise RuntimeError

    team.add(receiver.url)
    team.write()
    with monkeypatch.context() as patch:
        patch.setattr(delivering, "_record_success", crash)
        deliver()
    team.write()
    Webhook.objects.update(leased_until=timezone.now() - timedelta(seconds=1))
    deliver()
    first, second = team.change_ids()
    assert receiver.change_ids() == [first, first, second]
    assert receiver.message_ids()[0] == receiver.message_ids()[1]


@pytest.mark.parametrize("is_old_log_lost", [False, True])
def test_delivery_goes_on_under_a_new_origin_of_the_log(team, receiver, is_old_log_lost):
    team.add(receiver.url)
    team.write()
    note_restore()
    with transaction.atomic():
        prepare_log(lambda line: None)
    assert Log.objects.count() > 1
    if is_old_log_lost:
        Webhook.objects.update(cursor=f"{'0' * 24}.1000")
    team.write()
    assert [deliver() for _ in range(2)] == [1, 0]
    assert receiver.change_ids() == team.change_ids()


def test_a_changed_secret_key_is_reported_and_nothing_is_sent(team, receiver, settings):
    team.add(receiver.url)
    team.write()
    settings.SECRET_KEY = "another"
    deliver()
    assert "ENGRAM_SECRET_KEY" in Webhook.objects.get().last_error
    assert receiver.requests == []


LOSSES = {
    "grant revoked": ("key", lambda: Grant.objects.all().delete()),
    "grant lowered": ("key", lambda: Grant.objects.update(right=Right.WRITE)),
    "key revoked": ("key", lambda: ApiKey.objects.filter(description="delegate").update(revoked_at=timezone.now())),
    "key expired": ("key", lambda: ApiKey.objects.filter(description="delegate").update(expires_at=timezone.now())),
    "user deactivated": ("user", lambda: User.objects.update(is_active=False)),
    "hotkey banned": ("hotkey", lambda: Ban.objects.create(hotkey=BOB.ss58_address)),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_a_delegate_that_can_no_longer_manage_receives_nothing(team, client, post, receiver, loss):
    kind, take_right_away = LOSSES[loss]
    headers = None
    if kind == "key":
        key, headers = new_key(description="delegate")
        team.grant(key.principal)
    elif kind == "user":
        client.force_login(User.objects.create(username="dana"))
        team.grant("user:dana")
    else:
        register(BOB)
        headers = hotkey_headers(BOB)
        team.grant(BOB.ss58_address)
    assert post(HOOKS, url=receiver.url, headers=headers).status_code == 201
    team.write()
    deliver()

    take_right_away()
    team.write()
    deliver()
    assert receiver.change_ids() == team.change_ids()[:1]
    assert "can no longer manage" in team.webhooks()[0]["last_error"]


def test_replacing_the_namespace_key_stops_the_webhooks_that_it_added(team, patch, new_receiver):
    by_key, by_owner = new_receiver(), new_receiver()
    team.add(by_key.url, headers={"X-Namespace-Key": NAMESPACE_KEY})
    team.add(by_owner.url)
    team.write()
    deliver()
    assert patch("/v1/namespaces/team", team.owner, new_namespace_key="a newer key of the team").status_code == 200
    team.write()
    deliver()
    assert (by_key.change_ids(), by_owner.change_ids()) == (team.change_ids()[:1], team.change_ids())


def test_the_command_adds_lists_and_removes(team, receiver):
    def command(*arguments, namespace="team"):
        output = StringIO()
        call_command("webhooks", *arguments, "--namespace", namespace, stdout=output, stderr=StringIO())
        return output.getvalue().strip()

    secret = command("add", receiver.url)
    team.write()
    deliver()
    assert standardwebhooks.Webhook(secret).verify(*receiver.requests[0])["data"]["namespace"] == "team"
    webhook_id, url, status, added_by = command("list").splitlines()[1].split()
    assert (url, status, added_by) == (receiver.url, "active", "operator")
    with pytest.raises(NotFound, match="no namespace named"):
        command("list", namespace="missing")
    assert command("remove", webhook_id) == "Removed."
    assert team.webhooks() == []


def test_staff_see_a_webhook_without_its_path_and_can_delete_it(team, client, receiver):
    page = f"/admin/changes/webhook/{team.add(receiver.url)['id']}"
    staff = User.objects.create(username="staff", is_staff=True)
    staff.user_permissions.set(Permission.objects.filter(codename__in=["view_webhook", "delete_webhook"]))
    client.force_login(staff)
    for path in ("/admin/changes/webhook/", f"{page}/change/", f"{page}/delete/"):
        shown = client.get(path).text
        assert receiver.url.removesuffix("/hook/token-in-path") in shown
        assert "token-in-path" not in shown
    assert client.post(f"{page}/delete/", {"post": "yes"}).status_code == 302
    assert not Webhook.objects.exists()
    assert AuditEvent.objects.get(action="webhook.removed").actor == f"user:{staff.pk}"
