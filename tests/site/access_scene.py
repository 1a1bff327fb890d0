"""The node that the access matrix is tried on, and its callers."""

import base64
import json
import time
from datetime import timedelta
from uuid import uuid4

from django.conf import settings
from django.contrib.auth import HASH_SESSION_KEY
from django.contrib.auth.models import Permission, User
from django.contrib.sessions.backends.db import SessionStore
from django.core.files.uploadedfile import SimpleUploadedFile
from django.test import Client
from django.utils import timezone

from apps.attestation import build_attestation_payload
from apps.chain.standing import current_block
from apps.files.models import Pin, PinPayment, Upload
from apps.files.processing import process_waiting_uploads
from apps.keys.api.identity import WALLET_SESSION
from apps.keys.callers import Caller
from apps.keys.models import ApiKey, Ban, Namespace, Right
from apps.keys.rights import Access
from apps.keys.schemas import NamespaceClaim
from apps.keys.services.invitations import invite
from apps.memory.models import Memory
from apps.receipts.log.sequencing import sign_waiting
from apps.scoring.checkpoints import write_checkpoint
from apps.scoring.models import Miner, Submission
from tests.support.callers import bearer, hotkey_headers, log_in, new_key, register, sign
from tests.support.connectors import Connector
from tests.support.database import wait_for_search_cache
from tests.support.files import pdf_of
from tests.support.keypairs import ALICE, BOB
from tests.support.vectors import vector

# Each has a credential for the API, and one for a browser. The rights are on the private namespace `team`.
CALLERS = {
    "anonymous": "Has no credential.",
    "stranger": "A key, or a user, without a grant.",
    "reader": "A key, or a user, that may read.",
    "writer": "A key, or a user, that may write.",
    "owner": "The session of the hotkey that owns the namespace. It is no admin.",
    "revoked": "A revoked key that could manage, or a user whose grant to manage was revoked.",
    "banned": "A banned hotkey that could manage.",
    "staff": "A user without a grant who has STAFF_PERMISSIONS, which count only in the admin. It sends its cookie.",
    "inactive": "A deactivated superuser who could manage. It sends its cookie.",
    "admin": "An admin key, or a superuser.",
}
# These call only the API. `access_confined.py` says where they succeed.
CONFINED_CALLERS = {
    "confined": "The owner's key, which may manage `team` and `team-*`.",
    "child": "That key's child, which may read `team`.",
    "writer's agent": "The child of the writer's key, which may write `team`.",
    "elsewhere": "An admin's key, which may manage `other-*`.",
    "lapsed": "A key to manage `team`, made by a user whose grant was then revoked.",
    "orphan": "A key to manage `team`, made by the key that was then revoked.",
    "of the inactive": "A key to manage `team`, made by the superuser who was then deactivated.",
    "of the banned": "A key to manage `team`, made by the hotkey that was then banned.",
}
STAFF_PERMISSIONS = ["add_apikey", "change_apikey", "view_memory", "delete_memory", "change_upload", "delete_upload"]

SECRET = "xylophone"
SECRET_VECTOR, PUBLIC_VECTOR = vector(1), vector(2)
TEAM = {"namespace": "team"}
# No worker runs here, so nothing is sent to it.
NO_RECEIVER = "http://127.0.0.1:1/hook"
SHARE = {"share_index": 1, "share_hex": "00", "threshold": 2, "total": 2}
FACT = {"entity": "e", "relation": "r", "value": {"type": "null"}, "source": "s", "scope": "public"}


def post(path, body=None, *, headers=None, **fields):
    """Send a request that sets the scene, and so must succeed."""
    response = Client().post(path, json.dumps({**(body or {}), **fields}), "application/json", headers=headers)
    assert response.status_code < 300, response.text
    assert not response.json().get("error"), response.text
    return response


def cookie_of_user(user):
    client = Client()
    client.force_login(user)
    return client.session.session_key


def cookie_of_wallet(token):
    session = Client().session
    session[WALLET_SESSION] = token
    session.save()
    return session.session_key


class Scene:
    """A validator whose only memories are in `team`. The table's paths name its attributes in braces."""

    def __init__(self):
        self.unknown = uuid4()
        self._add_callers()
        self._add_grants()
        self._add_confined_keys()
        self._add_private_content()
        self._add_subnet()
        self._take_rights_away()
        self._fill_search_cache()
        # So that a request which signs the log does not count as changing it.
        sign_waiting()

    def client_of(self, caller, *, in_browser):
        client = Client()
        if in_browser or caller in ("staff", "inactive"):
            if caller in self._cookies:
                client.cookies[settings.SESSION_COOKIE_NAME] = self._cookies[caller]
            return client
        if caller == "banned":
            return Client(headers=hotkey_headers(BOB))
        return Client(headers=self._headers.get(caller))

    def _add_callers(self):
        self._keys, self._headers, self._users, self._cookies = {}, {}, {}, {}
        for name in ("stranger", "reader", "writer", "revoked", "admin"):
            self._keys[name], self._headers[name] = new_key(admin=name == "admin")
        for name in (*self._keys, "staff", "inactive"):
            is_superuser = name in ("admin", "inactive")
            user = User.objects.create(
                username=name, is_superuser=is_superuser, is_staff=is_superuser or name == "staff"
            )
            self._users[name], self._cookies[name] = user, cookie_of_user(user)
        self._users["staff"].user_permissions.set(Permission.objects.filter(codename__in=STAFF_PERMISSIONS))
        for name, keypair in [("owner", ALICE), ("banned", BOB)]:
            register(keypair)
            token = log_in(post, keypair).json()["session_token"]
            self._headers[name], self._cookies[name] = bearer(token), cookie_of_wallet(token)
        # It can do nothing that the staff cannot.
        self.modest_key = new_key(allowed_scopes=["public"])[0].pk
        # So that using a key does not count as a change to it.
        ApiKey.objects.update(last_used_at=timezone.now() + timedelta(days=1))
        self.key, self.admin_key = self._keys["stranger"].pk, self._keys["admin"].pk
        self.user = self._users["stranger"].pk

    def _add_grants(self):
        def grant(principal, right):
            reply = post("/v1/namespaces/team/grants", headers=self._headers["owner"], principal=principal, right=right)
            return reply.json()["id"]

        post("/AttestNamespace", build_attestation_payload(ALICE, "team"), headers=self._headers["owner"])
        self.namespace = Namespace.objects.get().pk
        for name, right in [("reader", "read"), ("writer", "write"), ("revoked", "manage")]:
            grant(self._keys[name].principal, right)
        grant("user:reader", "read")
        grant("user:writer", "write")
        grant("user:inactive", "manage")
        self._grant_to_revoke = grant("user:revoked", "manage")
        self.grant = grant(BOB.ss58_address, "manage")

    def _add_confined_keys(self):
        def add(name, parent, namespaces, right):
            client = self.client_of(parent, in_browser=parent in ("lapsed", "inactive"))
            made = client.post("/v1/auth/keys", {"namespaces": namespaces, "right": right}, "application/json")
            assert made.status_code == 201, made.text
            self._headers[name] = bearer(made.json()["raw_key"])
            return made.json()["key_id"]

        self._cookies["lapsed"] = self._cookies["revoked"]
        add("confined", "owner", ["team", "team-*"], "manage")
        self.child_key = add("child", "confined", ["team"], "read")
        add("writer's agent", "writer", ["team"], "write")
        add("elsewhere", "admin", ["other-*"], "manage")
        add("lapsed", "lapsed", ["team"], "manage")
        add("orphan", "revoked", ["team"], "manage")
        add("of the inactive", "inactive", ["team"], "manage")
        self._headers["signed in"] = self._headers["banned"]
        add("of the banned", "signed in", ["team"], "manage")
        ApiKey.objects.update(last_used_at=timezone.now() + timedelta(days=1))

    def _add_private_content(self):
        admin = self._headers["admin"]
        self.cid = post("/IngestSynapse", TEAM, text=SECRET, raw_embedding=SECRET_VECTOR, headers=admin).json()["cid"]
        self.memory = Memory.objects.get().pk
        self.change = Client().get("/v1/changes", TEAM, headers=admin).json()["changes"][0]["id"]
        self.fact = post("/v1/facts", FACT, scope="team", headers=admin).json()["id"]
        post("/KeyShareSynapse", {**TEAM, **SHARE}, headers=self._headers["owner"])
        self.upload = self._upload("team", "notes.pdf", pdf_of([f"The {SECRET} is in the attic."]))
        process_waiting_uploads()
        self.failed_upload = self._upload("team", "failed.txt", SECRET.encode())
        Upload.objects.filter(pk=self.failed_upload).update(status="failed")

    def _upload(self, namespace, name, content):
        form = {"file": SimpleUploadedFile(name, content), "namespace": namespace}
        return Client().post("/v1/uploads", form, headers=self._headers["admin"]).json()["id"]

    def _add_subnet(self):
        self.miner = Miner.objects.create(hotkey=ALICE.ss58_address).pk
        earlier = Submission.objects.create(hotkey=BOB.ss58_address, expert_group=0, block_number=0, phase_opened_at=0)
        self.submission = earlier.pk
        self.checkpoint = write_checkpoint().pk
        self.payment = PinPayment.objects.create(tx_id="unconfirmed", winston=5).pk

    def _take_rights_away(self):
        for path in (
            f"/v1/auth/keys/{self._keys['revoked'].pk}",
            f"/v1/namespaces/team/grants/{self._grant_to_revoke}",
        ):
            assert Client().delete(path, headers=self._headers["admin"]).status_code == 204
        User.objects.filter(username="inactive").update(is_active=False)
        # Its sessions are left in place, as if one had been opened while the ban was being written.
        self.ban = Ban.objects.create(hotkey=BOB.ss58_address).pk

    def _fill_search_cache(self):
        for space in (TEAM, {}):
            post("/QuerySynapse", space, query_vector=SECRET_VECTOR, headers=self._headers["admin"])
        wait_for_search_cache()

    # What a row may ask for with `given`. It is not always there, so that any count above 0 is of something private.

    def add_public_memory(self):
        reply = post("/IngestSynapse", raw_embedding=PUBLIC_VECTOR, headers=self._headers["admin"])
        self.public_cid = reply.json()["cid"]

    def correct_the_memory(self):
        post("/IngestSynapse", TEAM, text="corrected", key=self.cid, headers=self._headers["admin"])

    def trash_the_memory(self):
        admin = self._headers["admin"]
        Client().patch("/v1/namespaces/team", {"trash_days": 30}, "application/json", headers=admin)
        post("/v1/memories/delete", TEAM, cids=[self.cid], headers=admin)
        delete = Client().get("/v1/changes", TEAM, headers=admin).json()["changes"][-1]
        self.deletion, self.trashed = delete["id"], delete["previous_entry_id"]

    def add_proposal(self):
        """Put the writer's key under review, and let it propose."""
        review = {"principal": self._keys["writer"].principal, "right": "write", "review": True}
        post("/v1/namespaces/team/grants", review, headers=self._headers["owner"])
        proposed = post("/IngestSynapse", TEAM, text=f"Another {SECRET}", headers=self._headers["writer"])
        self.proposal = proposed.json()["proposal"]

    def add_published_file(self):
        """Add a file that can be pinned, in a published namespace of the owner's."""
        post("/v1/namespaces", name="shelf", visibility="published", headers=self._headers["owner"])
        self.published_upload = self._upload("shelf", "open.txt", b"For everyone.")

    def add_agent(self, *, review=False):
        """Add an agent of the user who may write."""
        fields = {"namespaces": ["team"], "right": "write", "review": review}
        made = self.client_of("writer", in_browser=True).post("/v1/auth/keys", fields, "application/json")
        self.agent = made.json()["key_id"]

    def add_reviewed_agent(self):
        self.add_agent(review=True)

    def add_invitation(self):
        admin = Caller(f"user:{self._users['admin'].pk}", is_admin=True)
        invitation, self.token = invite(admin, NamespaceClaim(**TEAM), access=Access(Right.MANAGE))
        self.invitation = invitation.pk

    def add_webhook(self):
        self.webhook = post("/v1/namespaces/team/webhooks", url=NO_RECEIVER, headers=self._headers["owner"]).json()[
            "id"
        ]

    def give_the_writer_a_password(self):
        """Keep the writer's session, which a new password would end."""
        user = User.objects.get(username="writer")
        user.set_password("old")
        user.save()
        session = SessionStore(self._cookies["writer"])
        session[HASH_SESSION_KEY] = user.get_session_auth_hash()
        session.save()

    def add_failed_pin(self):
        self.add_published_file()
        self.pin = Pin.objects.create(upload_id=self.published_upload, state="failed").pk

    def add_connector(self):
        self.connector = Connector()
        self.consent_query = self.connector.consent_page().partition("?")[2]

    def add_connection(self):
        self.add_connector()
        self.tokens = self.connector.connect(self.client_of("writer", in_browser=True), namespace="team")

    def refresh_form(self):
        return self.connector.form(grant_type="refresh_token", refresh_token=self.tokens["refresh_token"])

    def revocation_form(self):
        return self.connector.form(token=self.tokens["refresh_token"])

    # Bodies that hold the time, or that work only once.

    def challenge(self):
        return {"cid": self.cid, "nonce_hex": "00" * 32, "expires_at": time.time() + 60}

    def signed_login(self):
        challenge = post("/auth/challenge", hotkey=ALICE.ss58_address).json()["challenge"]
        return {"hotkey": ALICE.ss58_address, "challenge": challenge, "signature": sign(ALICE, challenge)}

    def signed_submission(self):
        """Return the owner's submission. No worker runs here, so nothing is downloaded."""
        fields = {
            "hotkey": ALICE.ss58_address,
            "expert_group": 0,
            "checkpoint_url": f"http://testserver/checkpoints/{self.checkpoint}",
            "block_number": current_block(),
        }
        signature = ALICE.sign(":".join(map(str, fields.values())).encode())
        return {**fields, "signature": base64.urlsafe_b64encode(signature).decode()}
