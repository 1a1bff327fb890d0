"""The table of what each action takes. `apps.keys.gate` enforces it."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Literal

from apps.keys.models import Right

# Each names one of the ENGRAM_GUARD_* settings.
GuardGroup = Literal["ingest", "query", "challenge", "resources"]


class Rate(Enum):
    """The rate limit that an action counts against."""

    READ = auto()
    WRITE = auto()
    # Hotkeys cost nothing to make, so these two are counted by address, whoever calls.
    ATTESTATION = auto()
    SUBMISSION = auto()
    # By address too, since a newcomer has no name yet.
    INVITATION = auto()


@dataclass(frozen=True, kw_only=True)
class Action:
    guards: tuple[GuardGroup, ...] = ()
    rate: Rate | None = None
    # How many plain requests it counts as.
    cost: int = 1
    # Whether a hotkey needs the minimum stake.
    stake: bool = False
    # The right that it takes in the namespace or the public space.
    right: Right | None = None
    # Django permissions, any of which stands in for the right, or for being an admin. They count only in the admin.
    staff: tuple[str, ...] = ()
    needs_credential: bool = False
    # It takes a key or an account, which the operator let in. Anyone can make a hotkey.
    needs_name: bool = False
    needs_admin: bool = False
    # Nobody else will do, not even a manager or an admin.
    needs_owner: bool = False
    needs_pin_right: bool = False
    # It adds to the node, so it takes the right to write here at all, and it may name a namespace that is not there.
    creates: bool = False
    # To whoever cannot read the namespace, the answer is 404 instead of 403.
    hides_namespace: bool = False
    # It cannot wait as a proposal, so a writer who is under review may not do it.
    bypasses_review: bool = False
    # Whether a confined key may do it. Left out, it may do only what takes a right, and then only in its namespaces.
    for_confined: bool | None = None

    @property
    def admits_confined(self) -> bool:
        return self.right is not None if self.for_confined is None else self.for_confined


def _for_admins(*staff: str) -> Action:
    return Action(needs_admin=True, staff=staff)


def _managing(*staff: str, rate: Rate = Rate.WRITE) -> Action:
    return Action(guards=("resources",), rate=rate, right=Right.MANAGE, staff=staff, hides_namespace=True)


# Memories. Changing what another writer stored takes the right to manage: see `Space.allows`.
_VIEW_MEMORIES = ("memory.view_memory", "memory.change_memory")
READ = Action(guards=("query",), rate=Rate.READ, right=Right.READ, staff=_VIEW_MEMORIES)
READ_EVERY_SPACE = _for_admins(*_VIEW_MEMORIES)
STORE = Action(guards=("ingest",), rate=Rate.WRITE, stake=True, right=Right.WRITE, creates=True)
DELETE = Action(guards=("ingest",), rate=Rate.WRITE, right=Right.WRITE, staff=("memory.delete_memory",))
# A reader gets as far as learning that the memory is not its own to delete.
TRY_TO_DELETE = replace(DELETE, right=Right.READ)
# Past the trash, or out of it.
ERASE = replace(DELETE, right=Right.MANAGE)
PROVE_STORAGE = Action(guards=("challenge",), rate=Rate.READ, right=Right.READ)
VERIFY = replace(PROVE_STORAGE, guards=("query", "challenge"))
# Load balancers ask, so it is never refused.
CHECK_HEALTH = Action(for_confined=True)

# Changes
READ_CHANGES = replace(READ, staff=())
REVERT = replace(STORE, creates=False, bypasses_review=True)
# A writer sees, and may withdraw, its own.
LIST_PROPOSALS = Action(guards=("query",), rate=Rate.READ, right=Right.WRITE)
REJECT_PROPOSAL = Action(guards=("ingest",), rate=Rate.WRITE, right=Right.WRITE)
APPROVE_PROPOSAL = replace(REJECT_PROPOSAL, stake=True, right=Right.MANAGE)

# Files
READ_FILES = Action(guards=("resources",), rate=Rate.READ, right=Right.READ)
DOWNLOAD_FILE = replace(READ_FILES, guards=("query", "resources"))
# Drawing a page starts a process, which is as much work as some thirty searches.
DRAW_PAGE = replace(DOWNLOAD_FILE, cost=30)
UPLOAD = replace(STORE, guards=("ingest", "resources"))
REREAD_FILE = replace(UPLOAD, creates=False, staff=("files.change_upload",), bypasses_review=True)
DELETE_FILE = replace(DELETE, guards=("resources", "ingest"), staff=("files.delete_upload",))
# The new file is then an upload like any other, and is counted as one.
CHOOSE_FILE_TO_REPLACE = replace(DELETE_FILE, rate=None)
ERASE_FILE = replace(DELETE_FILE, right=Right.MANAGE)
DELETE_HALF_PINNED_FILE = _for_admins("files.delete_upload")
PIN_FILE = Action(
    guards=("resources",), rate=Rate.WRITE, right=Right.WRITE, staff=("files.change_pin",), bypasses_review=True
)
QUOTE_FILE = replace(PIN_FILE, rate=None)
SPEND_ON_PINS = Action(guards=("resources",), needs_pin_right=True)
WRITE_OFF_PAYMENT = _for_admins("files.change_pinpayment")

# Facts
READ_FACTS = Action(guards=("resources", "query"), rate=Rate.READ, right=Right.READ)
READ_EVERY_SCOPE = _for_admins("facts.view_fact")
ASSERT_FACT = replace(STORE, guards=("ingest", "resources"))
ERASE_FACT = replace(DELETE, guards=("resources", "ingest"), staff=("facts.delete_fact",))

# Namespaces
LIST_NAMESPACES = Action(guards=("resources",), rate=Rate.READ, for_confined=True)
LIST_EVERY_NAMESPACE = _for_admins("keys.view_namespace")
READ_NAMESPACE = replace(LIST_NAMESPACES, right=Right.READ, hides_namespace=True)
READ_USAGE = READ_NAMESPACE
# Anyone may export a published namespace, which can take a thread for many seconds.
EXPORT_NAMESPACE = replace(READ_NAMESPACE, guards=("resources", "query"), cost=100)
CREATE_NAMESPACE = replace(STORE, guards=("resources", "ingest"), right=None, for_confined=True)
CREATE_NAMESPACE_FOR_ANOTHER = replace(CREATE_NAMESPACE, needs_admin=True, staff=("keys.add_namespace",))
CHANGE_NAMESPACE = _managing("keys.change_namespace")
# Publishing, a namespace's key, a grant and an attestation would all outlive a confined key and its parent's right.
PUBLISH_NAMESPACE = replace(CHANGE_NAMESPACE, for_confined=False)
# Anyone who has the key can write, so setting one takes the stake that writing takes.
SET_NAMESPACE_KEY = replace(CHANGE_NAMESPACE, stake=True, for_confined=False)
DELETE_NAMESPACE = _managing("keys.delete_namespace")
LIST_GRANTS = _managing("keys.view_grant", rate=Rate.READ)
GRANT = replace(_managing("keys.add_grant", "keys.change_grant"), for_confined=False)
REVOKE_GRANT = _managing("keys.delete_grant")
LIST_WEBHOOKS = _managing(rate=Rate.READ)
# A webhook reads the feed, so it passes the same guard, and no staff permission stands in for the right.
ADD_WEBHOOK = replace(_managing(), guards=("resources", "query"))
REMOVE_WEBHOOK = _managing("changes.delete_webhook")
STORE_KEY_SHARE = Action(guards=("ingest",), rate=Rate.WRITE, needs_owner=True)
READ_KEY_SHARE = Action(guards=("query",), rate=Rate.READ, needs_owner=True)

# Members and their agents. Whoever does not manage sees only the owner, themselves and their own agents.
LIST_MEMBERS = replace(READ_NAMESPACE, needs_credential=True, for_confined=False)
LEAVE_NAMESPACE = replace(LIST_MEMBERS, rate=Rate.WRITE)
LIST_PEOPLE = replace(_managing(rate=Rate.READ), needs_name=True, for_confined=False)
LIST_AGENTS = LIST_MEMBERS
CONTROL_OWN_AGENT = replace(LIST_AGENTS, rate=Rate.WRITE)
CONTROL_ANY_AGENT = replace(_managing(), needs_credential=True, for_confined=False)
# An invitation can make an account, which needs no stake and has no rate limit. So a hotkey cannot invite.
INVITE = replace(LIST_PEOPLE, rate=Rate.INVITATION)
LIST_INVITATIONS = _managing(rate=Rate.READ)
WITHDRAW_INVITATION = _managing()
# The link stands in for a right.
USE_INVITATION = Action(rate=Rate.INVITATION)

# Attestations. Their signer need not be the caller, so the right is asked apart.
ATTEST = Action(rate=Rate.ATTESTATION)
WITHDRAW_ATTESTATION = Action(rate=Rate.WRITE)
MANAGE_ATTESTATION = Action(right=Right.MANAGE, staff=("attestation.delete_namespaceattestation",), for_confined=False)
CLAIM_BY_ATTESTING = Action(guards=("ingest",), stake=True)
# Where anonymous callers may write, having no stake shuts nobody out.
CLAIM_BY_ATTESTING_ON_OPEN_NODE = Action(guards=("ingest",))
READ_SOURCE_DECISIONS = _for_admins("attestation.view_sourcedecision")

# What anyone may know: attestations, the log's checkpoints, and a submission whose id one has.
READ_OPEN_RECORDS = Action(rate=Rate.READ, for_confined=True)

# Keys, people and bans
LIST_KEYS = _for_admins("keys.view_apikey")
CREATE_KEY = _for_admins("keys.add_apikey")
CHANGE_KEY = _for_admins("keys.change_apikey")
# The keys that the caller has made, or that those have made.
LIST_OWN_KEYS = Action(guards=("resources",), rate=Rate.READ, needs_credential=True, for_confined=True)
CREATE_CONFINED_KEY = replace(LIST_OWN_KEYS, rate=Rate.WRITE, stake=True)
CHANGE_OWN_KEY = replace(LIST_OWN_KEYS, rate=Rate.WRITE)
REGISTER_PUBLIC_KEY = Action(guards=("resources",), needs_credential=True)
CHANGE_OWN_ACCOUNT = Action(rate=Rate.WRITE, needs_credential=True)
LIST_BANS = _for_admins("keys.view_ban")
BAN = _for_admins("keys.add_ban", "keys.change_ban")
LIFT_BAN = _for_admins("keys.delete_ban")
END_SESSIONS = _for_admins("keys.delete_hotkeysession")

# The ledger and the validator
READ_LEDGER = Action(guards=("resources",), rate=Rate.READ, right=Right.READ)
SET_LEDGER_ENTRY = _for_admins("chain.add_entry", "chain.change_entry")
CHANGE_LEDGER_ENTRY = _for_admins("chain.change_entry")
REMOVE_LEDGER_ENTRY = _for_admins("chain.delete_entry")
COMMIT_FOR_ANOTHER = _for_admins("chain.add_localcommitment")
SUBMIT = Action(rate=Rate.SUBMISSION)
CHALLENGE_MINER = _for_admins("scoring.change_miner")

# The whole node
READ_OWN_ACTIVITY = Action(guards=("resources",), rate=Rate.READ, needs_credential=True)
READ_AUDIT_LOG = _for_admins("keys.view_auditevent")
READ_LOG_CHECK = _for_admins("receipts.view_log", "receipts.change_log")
CHECK_LOG = _for_admins("receipts.change_log")
SUMMARISE_NAMESPACE = _for_admins("keys.view_namespace", "keys.change_namespace")
SUMMARISE_FILES = _for_admins("files.view_upload")
# Metrics, exports and imports. No staff permission stands in for an admin here.
OPERATE = _for_admins()
