"""Every setting comes from the environment and is parsed here. docs/configuration.md describes them."""

import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import django_stubs_ext
import platformdirs
from django.http.request import split_domain_port

from apps.common.languages import SEARCH_LANGUAGES
from apps.common.paths import FOR_PROGRAMS
from apps.protocol.errors import SetupError
from apps.protocol.scores import Formula
from engram_site import __version__
from engram_site.config import env
from engram_site.config.data_folder import secret_key
from engram_site.config.network import is_loopback, local_url
from engram_site.postgres.config import database_settings

django_stubs_ext.monkeypatch()

MB = 1024 * 1024

# Running
ENGRAM_VERSION = __version__
ENGRAM_DATA_DIR = env.path("ENGRAM_DATA_DIR") or platformdirs.user_data_path("engram-node")
ENGRAM_CACHE_DIR = env.path("ENGRAM_CACHE_DIR") or platformdirs.user_cache_path("engram-node")
ENGRAM_MODEL_PATH = env.path("ENGRAM_MODEL_PATH")
ENGRAM_HOST = env.text("ENGRAM_HOST", "127.0.0.1")
ENGRAM_PORT = env.integer("ENGRAM_PORT", 8091, maximum=65535)
ENGRAM_WEB_WORKERS = env.integer("ENGRAM_WEB_WORKERS", min(os.cpu_count() or 1, 4))
ENGRAM_WEB_THREADS = env.integer("ENGRAM_WEB_THREADS", 8)
ENGRAM_PUBLIC_URL = env.url("ENGRAM_PUBLIC_URL")
ENGRAM_ALLOWED_HOSTS = env.items("ENGRAM_ALLOWED_HOSTS")
if ENGRAM_PUBLIC_URL:
    ENGRAM_ALLOWED_HOSTS.append(split_domain_port(urlsplit(ENGRAM_PUBLIC_URL).netloc)[0])
ENGRAM_TRUSTED_PROXIES = env.networks("ENGRAM_TRUSTED_PROXIES")
ENGRAM_CORS_ORIGINS = env.origins("ENGRAM_CORS_ORIGINS")

# Callers. Behind a proxy, listening on loopback no longer means that only this machine can call.
ENGRAM_IS_PRIVATE = is_loopback(ENGRAM_HOST) and not (ENGRAM_ALLOWED_HOSTS or ENGRAM_TRUSTED_PROXIES)
ENGRAM_ANONYMOUS = env.choice("ENGRAM_ANONYMOUS", "write" if ENGRAM_IS_PRIVATE else "read", ["write", "read", "none"])
ENGRAM_GUARDS = {
    group: env.choice(f"ENGRAM_GUARD_{group.upper()}", "any", ["any", "registered", "validator"])
    for group in ("ingest", "query", "challenge", "resources")
}
ENGRAM_LISTED_HOTKEYS_ONLY = env.flag("ENGRAM_LISTED_HOTKEYS_ONLY")
ENGRAM_SIGNING_FORMAT = env.text("ENGRAM_SIGNING_FORMAT", "colon")
ENGRAM_REQUIRE_RECEIVER = env.flag("ENGRAM_REQUIRE_RECEIVER")
ENGRAM_TIMESTAMP_SKEW_SECS = env.integer("ENGRAM_TIMESTAMP_SKEW_SECS", 60)
ENGRAM_MAX_NONCE_LENGTH = env.integer("ENGRAM_MAX_NONCE_LENGTH", 256)
ENGRAM_SESSION_TTL_SECS = env.integer("ENGRAM_SESSION_TTL_SECS", 7200)
ENGRAM_LOGIN_CHALLENGE_TTL_SECS = env.integer("ENGRAM_LOGIN_CHALLENGE_TTL_SECS", 60)
ENGRAM_LEGACY_KEYS_UNTIL = env.day("ENGRAM_LEGACY_KEYS_UNTIL")
ENGRAM_ALLOW_PRIVATE_WEBHOOKS = env.flag("ENGRAM_ALLOW_PRIVATE_WEBHOOKS")

# OAuth
ENGRAM_OAUTH = env.flag("ENGRAM_OAUTH", ENGRAM_IS_PRIVATE or bool(ENGRAM_PUBLIC_URL))
ENGRAM_OAUTH_TOKEN_SECS = env.integer("ENGRAM_OAUTH_TOKEN_SECS", 3600, maximum=86400)
ENGRAM_OAUTH_IDLE_DAYS = env.integer("ENGRAM_OAUTH_IDLE_DAYS", 90, maximum=3650)
ENGRAM_OAUTH_REGISTRATIONS_PER_MINUTE = env.integer("ENGRAM_OAUTH_REGISTRATIONS_PER_MINUTE", 10)
ENGRAM_ALLOW_PRIVATE_CONNECTORS = env.flag("ENGRAM_ALLOW_PRIVATE_CONNECTORS")
ENGRAM_INVITATIONS = env.flag("ENGRAM_INVITATIONS")
ENGRAM_INVITATION_DAYS = env.integer("ENGRAM_INVITATION_DAYS", 7, maximum=365)
ENGRAM_INVITATION_REQUESTS_PER_MINUTE = env.integer("ENGRAM_INVITATION_REQUESTS_PER_MINUTE", 20)
ENGRAM_SHOW_KEY_AGAIN_SECS = env.integer("ENGRAM_SHOW_KEY_AGAIN_SECS", 900, maximum=86400)

# Anti-spam
ENGRAM_MIN_INGEST_STAKE_TAO = env.number("ENGRAM_MIN_INGEST_STAKE_TAO", 0.001)
ENGRAM_RATE_LIMIT_MAX_REQUESTS = env.integer("ENGRAM_RATE_LIMIT_MAX_REQUESTS", 100)
ENGRAM_RATE_LIMIT_MAX_READS = env.integer("ENGRAM_RATE_LIMIT_MAX_READS", 3000, minimum=0)
ENGRAM_RATE_LIMIT_WINDOW_SECS = env.integer("ENGRAM_RATE_LIMIT_WINDOW_SECS", 60)
ENGRAM_CHALLENGES_PER_MINUTE = env.integer("ENGRAM_CHALLENGES_PER_MINUTE", 30)
ENGRAM_WRONG_KEYS_PER_MINUTE = env.integer("ENGRAM_WRONG_KEYS_PER_MINUTE", 60)
ENGRAM_FAILED_LOGINS = env.integer("ENGRAM_FAILED_LOGINS", 10)
ENGRAM_FAILED_LOGINS_PER_ADDRESS = env.integer("ENGRAM_FAILED_LOGINS_PER_ADDRESS", 10 * ENGRAM_FAILED_LOGINS)
ENGRAM_MAX_KEY_DEPTH = env.integer("ENGRAM_MAX_KEY_DEPTH", 4, maximum=50)
ENGRAM_QUOTA_MEMORIES = env.integer("ENGRAM_QUOTA_MEMORIES", 0, minimum=0)
ENGRAM_QUOTA_BYTES = env.integer("ENGRAM_QUOTA_BYTES", 0, minimum=0)

# The ledger
ENGRAM_SUBTENSOR_NETWORK = env.text("ENGRAM_SUBTENSOR_NETWORK")
_networks = ("finney", "test", "archive", "devnet", "local")
if ENGRAM_SUBTENSOR_NETWORK not in ("", *_networks) and not ENGRAM_SUBTENSOR_NETWORK.startswith(("ws://", "wss://")):
    raise SetupError(
        f"ENGRAM_SUBTENSOR_NETWORK must be a ws:// or wss:// address, or one of {', '.join(_networks)}. "
        "The main network is finney, and the test network is test."
    )
ENGRAM_NETUID = env.integer("ENGRAM_NETUID", -1, minimum=0, maximum=65535)
if bool(ENGRAM_SUBTENSOR_NETWORK) != (ENGRAM_NETUID >= 0):
    raise SetupError("Set both ENGRAM_SUBTENSOR_NETWORK and ENGRAM_NETUID, or neither for the local ledger.")
ENGRAM_METAGRAPH_REFRESH_SECS = env.integer("ENGRAM_METAGRAPH_REFRESH_SECS", 300)
ENGRAM_METAGRAPH_MAX_AGE_SECS = env.integer("ENGRAM_METAGRAPH_MAX_AGE_SECS", 1200, minimum=0)
ENGRAM_ATTESTATION_STAKE_REFRESH_SECS = env.integer("ENGRAM_ATTESTATION_STAKE_REFRESH_SECS", 600)
ENGRAM_VALIDATOR_MIN_STAKE = env.number("ENGRAM_VALIDATOR_MIN_STAKE", 0)
ENGRAM_WALLET_PATH = env.path("ENGRAM_WALLET_PATH") or Path.home() / ".bittensor/wallets"
ENGRAM_WALLET_NAME = env.text("ENGRAM_WALLET_NAME")
ENGRAM_WALLET_HOTKEY = env.text("ENGRAM_WALLET_HOTKEY", "default")
ENGRAM_WALLET_PASSWORD = env.exact("ENGRAM_WALLET_PASSWORD") or env.exact("BZ_WALLET_PASSWORD")
ENGRAM_NODE_SEED = env.text("ENGRAM_NODE_SEED")

# Trust
ENGRAM_SOURCE_ATTESTATION = env.choice("ENGRAM_SOURCE_ATTESTATION", "off", ["off", "warn", "enforce"])
ENGRAM_TRUST_TIERS = {
    "community": env.number("ENGRAM_TRUST_TIER_COMMUNITY", 1.0),
    "verified": env.number("ENGRAM_TRUST_TIER_VERIFIED", 100.0),
    "sovereign": env.number("ENGRAM_TRUST_TIER_SOVEREIGN", 1000.0),
}
if list(ENGRAM_TRUST_TIERS.values()) != sorted(ENGRAM_TRUST_TIERS.values()):
    raise SetupError("ENGRAM_TRUST_TIER_COMMUNITY, _VERIFIED and _SOVEREIGN must rise in that order.")

# Memories
ENGRAM_CID_SCHEME = env.choice("ENGRAM_CID_SCHEME", "", ["spec", "deployed"])
ENGRAM_MAX_TEXT_CHARS = env.integer("ENGRAM_MAX_TEXT_CHARS", 8192)
ENGRAM_MAX_METADATA_BYTES = env.integer("ENGRAM_MAX_METADATA_BYTES", 4096)
ENGRAM_CHALLENGE_NONCE_BYTES = env.integer("ENGRAM_CHALLENGE_NONCE_BYTES", 32, minimum=16, maximum=1024)
ENGRAM_TRASH_DAYS = env.integer("ENGRAM_TRASH_DAYS", 0, minimum=0, maximum=3650)
ENGRAM_MAX_SEARCH_DEPTH = env.integer("ENGRAM_MAX_SEARCH_DEPTH", 1000, minimum=100)
ENGRAM_SEARCH_REACH = env.number("ENGRAM_SEARCH_REACH", 0.17, maximum=10)
ENGRAM_SEARCH_CACHE_MB = env.integer("ENGRAM_SEARCH_CACHE_MB", 512, minimum=0)

# The log
ENGRAM_LOG_SEED = env.seed("ENGRAM_LOG_SEED")
ENGRAM_CHECKPOINT_PIN_HOURS = env.number("ENGRAM_CHECKPOINT_PIN_HOURS", 0, maximum=10**5)

# Search
ENGRAM_LANGUAGE = env.choice("ENGRAM_LANGUAGE", "english", SEARCH_LANGUAGES)
ENGRAM_SEARCH_MODEL = env.text("ENGRAM_SEARCH_MODEL", "default")
ENGRAM_SEARCH_MODELS = env.items("ENGRAM_SEARCH_MODELS")
ENGRAM_MODEL_PREFIXES = env.prefixes("ENGRAM_MODEL_PREFIXES")
ENGRAM_SIGNALS_OFF = env.items("ENGRAM_SIGNALS_OFF")
ENGRAM_RERANKERS = env.assignments("ENGRAM_RERANKERS", [*SEARCH_LANGUAGES, "other"])

# The validator
ENGRAM_VALIDATOR = env.flag("ENGRAM_VALIDATOR")
ENGRAM_ALLOW_PRIVATE_PEERS = env.flag("ENGRAM_ALLOW_PRIVATE_PEERS")
ENGRAM_REPLICATION_FACTOR = env.integer("ENGRAM_REPLICATION_FACTOR", 3)
ENGRAM_CHALLENGE_INTERVAL_SECS = env.integer("ENGRAM_CHALLENGE_INTERVAL_SECS", 300)
ENGRAM_CHALLENGE_TIMEOUT_SECS = env.integer("ENGRAM_CHALLENGE_TIMEOUT_SECS", 10)
ENGRAM_CHALLENGES_PER_ROUND = env.integer("ENGRAM_CHALLENGES_PER_ROUND", 5)
ENGRAM_AUDITS_PER_ROUND = env.integer("ENGRAM_AUDITS_PER_ROUND", ENGRAM_CHALLENGES_PER_ROUND, minimum=0)
ENGRAM_QUERIES_PER_ROUND = env.integer("ENGRAM_QUERIES_PER_ROUND", 3)
ENGRAM_RECALL_K = env.integer("ENGRAM_RECALL_K", 10, maximum=100)
ENGRAM_SCORE_WINDOW_SECS = env.integer("ENGRAM_SCORE_WINDOW_SECS", 3600)
ENGRAM_SCORE = Formula(
    alpha=env.number("ENGRAM_SCORE_ALPHA", Formula.alpha),
    beta=env.number("ENGRAM_SCORE_BETA", Formula.beta),
    gamma=env.number("ENGRAM_SCORE_GAMMA", Formula.gamma),
    latency_target_ms=env.number("ENGRAM_LATENCY_TARGET_MS", Formula.latency_target_ms),
    latency_baseline_ms=env.number("ENGRAM_LATENCY_BASELINE_MS", Formula.latency_baseline_ms),
    slash_threshold=env.number("ENGRAM_SLASH_THRESHOLD", Formula.slash_threshold, maximum=1),
    min_challenges=env.integer("ENGRAM_MIN_CHALLENGES_BEFORE_SLASH", Formula.min_challenges),
)
ENGRAM_WEIGHTS_INTERVAL_BLOCKS = env.integer("ENGRAM_WEIGHTS_INTERVAL_BLOCKS", 100, minimum=0)
ENGRAM_PEER_CONCURRENCY = env.integer("ENGRAM_PEER_CONCURRENCY", 64)
ENGRAM_PEER_REQUESTS_PER_MINUTE = env.integer("ENGRAM_PEER_REQUESTS_PER_MINUTE", 100)
ENGRAM_BLOCK_WINDOW = env.integer("ENGRAM_BLOCK_WINDOW", 10)
ENGRAM_SUBMIT_PHASE_BLOCKS = env.integer("ENGRAM_SUBMIT_PHASE_BLOCKS", 10)
ENGRAM_CHECKPOINT_TIMEOUT_SECS = env.integer("ENGRAM_CHECKPOINT_TIMEOUT_SECS", 600)

# Files
ENGRAM_VISION_URL = env.url("ENGRAM_VISION_URL")
ENGRAM_VISION_MODEL = env.text("ENGRAM_VISION_MODEL")
ENGRAM_VISION_API_KEY = env.text("ENGRAM_VISION_API_KEY")
ENGRAM_ARWEAVE_WALLET = env.path("ENGRAM_ARWEAVE_WALLET")
ENGRAM_ARWEAVE_GATEWAY = env.url("ENGRAM_ARWEAVE_GATEWAY")
ENGRAM_ARWEAVE_BACKEND = env.choice("ENGRAM_ARWEAVE_BACKEND", "native", ["native", "turbo"])
ENGRAM_ARWEAVE_CONFIRMATIONS = env.integer("ENGRAM_ARWEAVE_CONFIRMATIONS", 10)
ENGRAM_ARWEAVE_DAILY_CAP_AR = env.number("ENGRAM_ARWEAVE_DAILY_CAP_AR", 1.0)
ENGRAM_TURBO_URL = env.url("ENGRAM_TURBO_URL")
ENGRAM_TURBO_PAYMENT_URL = env.url("ENGRAM_TURBO_PAYMENT_URL")
if ENGRAM_ARWEAVE_WALLET and not ENGRAM_ARWEAVE_GATEWAY:
    raise SetupError("ENGRAM_ARWEAVE_WALLET needs ENGRAM_ARWEAVE_GATEWAY: no gateway is contacted by default.")
if ENGRAM_ARWEAVE_BACKEND == "turbo" and not (ENGRAM_TURBO_URL and ENGRAM_TURBO_PAYMENT_URL):
    raise SetupError("ENGRAM_ARWEAVE_BACKEND=turbo needs ENGRAM_TURBO_URL and ENGRAM_TURBO_PAYMENT_URL.")

# The node that `mcp` talks to
ENGRAM_URL = env.url("ENGRAM_URL") or local_url(ENGRAM_HOST, ENGRAM_PORT)
ENGRAM_API_KEY = env.text("ENGRAM_API_KEY")
ENGRAM_NAMESPACE = env.text("ENGRAM_NAMESPACE")

# Limits
ENGRAM_MAX_BODY_BYTES = env.integer("ENGRAM_MAX_BODY_BYTES", 10 * MB)
ENGRAM_CLIENT_TIMEOUT_SECS = env.integer("ENGRAM_CLIENT_TIMEOUT_SECS", 30, maximum=60)  # Granian allows no more
ENGRAM_STATEMENT_TIMEOUT_SECS = env.integer("ENGRAM_STATEMENT_TIMEOUT_SECS", 30, minimum=0, maximum=86400)
ENGRAM_MAX_WAITING_REQUESTS = env.integer("ENGRAM_MAX_WAITING_REQUESTS", 256)
ENGRAM_MAX_SPOOLED_BYTES = env.integer("ENGRAM_MAX_SPOOLED_BYTES", 512 * MB)
ENGRAM_MAX_JSON_DEPTH = env.integer("ENGRAM_MAX_JSON_DEPTH", 32, maximum=128)
ENGRAM_MAX_BATCH_ITEMS = env.integer("ENGRAM_MAX_BATCH_ITEMS", 500)
ENGRAM_MAX_PROPOSALS = env.integer("ENGRAM_MAX_PROPOSALS", 10_000)
ENGRAM_MAX_EXPORT_ENTRIES = env.integer("ENGRAM_MAX_EXPORT_ENTRIES", 100_000)
ENGRAM_MAX_FILTER_VALUES = env.integer("ENGRAM_MAX_FILTER_VALUES", 10_000)
ENGRAM_MAX_UPLOAD_BYTES = env.integer("ENGRAM_MAX_UPLOAD_BYTES", 50 * MB)
ENGRAM_MAX_PAGES = env.integer("ENGRAM_MAX_PAGES", 2000)
ENGRAM_MAX_MEGAPIXELS = env.number("ENGRAM_MAX_MEGAPIXELS", 100)
ENGRAM_MAX_DOCX_BYTES = env.integer("ENGRAM_MAX_DOCX_BYTES", 200 * MB)
ENGRAM_MAX_CHECKPOINT_BYTES = env.integer("ENGRAM_MAX_CHECKPOINT_BYTES", 1024 * MB)
ENGRAM_MAX_PEER_REPLY_BYTES = env.integer("ENGRAM_MAX_PEER_REPLY_BYTES", 6 * MB)
ENGRAM_UPLOAD_MEMORY_MB = env.integer("ENGRAM_UPLOAD_MEMORY_MB", 3072)
ENGRAM_UPLOAD_TIME_LIMIT_SECS = env.integer("ENGRAM_UPLOAD_TIME_LIMIT_SECS", 4 * 3600)
ENGRAM_PAGE_TIME_LIMIT_SECS = env.integer("ENGRAM_PAGE_TIME_LIMIT_SECS", 300)

# Retention, in days. 0 keeps for good.
ENGRAM_KEEP_HISTORY_DAYS = env.integer("ENGRAM_KEEP_HISTORY_DAYS", 30, minimum=0)
ENGRAM_KEEP_SUPERSEDED_DAYS = env.integer("ENGRAM_KEEP_SUPERSEDED_DAYS", 0, minimum=0)
ENGRAM_KEEP_FAILED_UPLOADS_DAYS = env.integer("ENGRAM_KEEP_FAILED_UPLOADS_DAYS", 30, minimum=0)
ENGRAM_KEEP_UNUSED_CONNECTORS_DAYS = env.integer("ENGRAM_KEEP_UNUSED_CONNECTORS_DAYS", 7, minimum=0, maximum=3650)
ENGRAM_KEEP_SOURCE_DECISIONS_DAYS = env.integer("ENGRAM_KEEP_SOURCE_DECISIONS_DAYS", 365, minimum=0)

# Django
DEBUG = False
ENGRAM_SECRET_KEY = env.text("ENGRAM_SECRET_KEY")
SECRET_KEY = secret_key(ENGRAM_DATA_DIR, ENGRAM_SECRET_KEY)
# On loopback, any other Host header is a web page reaching the node by DNS rebinding.
if ENGRAM_ALLOWED_HOSTS:
    _hosts = ENGRAM_ALLOWED_HOSTS
elif is_loopback(ENGRAM_HOST):
    _hosts = [ENGRAM_HOST]
else:
    _hosts = ["*"]
ALLOWED_HOSTS = [*_hosts, ".localhost", "127.0.0.1", "[::1]"]
ROOT_URLCONF = "engram_site.urls"
TIME_ZONE = "UTC"
USE_I18N = False
FORMAT_MODULE_PATH = "engram_site.config.formats"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
DATA_UPLOAD_MAX_MEMORY_SIZE = ENGRAM_MAX_BODY_BYTES

# The toolkit objects to http redirect addresses, which apps/oauth allows only on loopback.
SILENCED_SYSTEM_CHECKS = ["oauth2_provider.W008"]
if ENGRAM_PUBLIC_URL:
    CSRF_TRUSTED_ORIGINS = [ENGRAM_PUBLIC_URL]
if ENGRAM_PUBLIC_URL.startswith("https:"):
    CSRF_COOKIE_SECURE = SESSION_COOKIE_SECURE = SECURE_SSL_REDIRECT = True
    SECURE_PROXY_SSL_HEADER = ("HTTP_X_FORWARDED_PROTO", "https")
    # Only pages are redirected. Validators and health checks speak plain HTTP, and would not follow.
    SECURE_REDIRECT_EXEMPT = FOR_PROGRAMS
    SECURE_HSTS_SECONDS = 180 * 86400
    # These two ask for HSTS on all subdomains and in browsers' built-in lists. That is for the domain's owner to say.
    SILENCED_SYSTEM_CHECKS += ["security.W005", "security.W021"]

INSTALLED_APPS = [
    "engram_site",
    "unfold",
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.postgres",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "ninja",
    "rest_framework",
    "drf_spectacular",
    "drf_spectacular_sidecar",
    "oauth2_provider",
    "apps.embedding",
    "apps.chain",
    "apps.keys",
    "apps.attestation",
    "apps.receipts",
    "apps.memory",
    "apps.facts",
    "apps.files",
    "apps.changes",
    "apps.scoring",
    "apps.oauth",
    "apps.mcp",
    "apps.playground",
    "apps.console",
]

MIDDLEWARE = [
    "engram_site.http.request_log.log_request",
    # These three set the security headers. They come before all that can reply early, so that refusals have them too.
    "engram_site.http.security_policy.add_security_policy",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
    "django.middleware.security.SecurityMiddleware",
    "engram_site.http.middleware.RequestGuard",
    "whitenoise.middleware.WhiteNoiseMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "engram_site.http.pages.serve_person",
]
if ENGRAM_CORS_ORIGINS:
    # Never with cookies: such a page brings a key, a session token or a signature of its own.
    MIDDLEWARE.insert(
        MIDDLEWARE.index("engram_site.http.middleware.RequestGuard"), "corsheaders.middleware.CorsMiddleware"
    )
    CORS_ALLOWED_ORIGINS = ENGRAM_CORS_ORIGINS
    CORS_ALLOW_HEADERS = ["Authorization", "*"]  # the wildcard leaves that one out
    CORS_EXPOSE_HEADERS = ["*"]

DATABASE_URL = env.text("DATABASE_URL")
DATABASE_REPLICA_URL = env.text("DATABASE_REPLICA_URL")
ENGRAM_DB_POOL_SIZE = env.integer("ENGRAM_DB_POOL_SIZE", 0, minimum=0)
# `serve` sets this for its web workers. Only they pool: other processes hold locks on their connections.
PROMETHEUS_MULTIPROC_DIR = env.text("PROMETHEUS_MULTIPROC_DIR")
_pool_size = ENGRAM_DB_POOL_SIZE if PROMETHEUS_MULTIPROC_DIR else 0
DATABASES = {"default": database_settings(DATABASE_URL, ENGRAM_DATA_DIR, _pool_size)}
if DATABASE_REPLICA_URL:
    DATABASES["replica"] = database_settings(DATABASE_REPLICA_URL, ENGRAM_DATA_DIR, _pool_size)

AUTHENTICATION_BACKENDS = ["apps.keys.credentials.passwords.LimitedBackend"]
LOGIN_URL = "sign-in"
CSRF_FAILURE_VIEW = "engram_site.http.pages.csrf_failure"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.Argon2PasswordHasher"]
AUTH_PASSWORD_VALIDATORS = [
    {"NAME": f"django.contrib.auth.password_validation.{name}Validator"}
    for name in ["MinimumLength", "CommonPassword", "NumericPassword"]
]

# A wheel carries templates/ and static/ inside this package. A checkout has them beside it.
_package = Path(__file__).resolve().parent
_assets = _package if (_package / "templates").is_dir() else _package.parent
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "DIRS": [_assets / "templates"],
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]
STORAGES: dict[str, dict[str, Any]] = {
    "default": {
        "BACKEND": "apps.files.storage.DurableStorage",
        "OPTIONS": {"location": ENGRAM_DATA_DIR / "files"},
    },
    "staticfiles": {"BACKEND": "django.contrib.staticfiles.storage.StaticFilesStorage"},
}
_bucket = env.text("ENGRAM_S3_BUCKET")
if _bucket:
    if find_spec("storages") is None:
        raise SetupError("ENGRAM_S3_BUCKET needs the extra `s3`. Install engram-node[s3].")
    STORAGES["default"] = {
        "BACKEND": "apps.files.s3.BucketStorage",
        "OPTIONS": {
            "bucket_name": _bucket,
            "endpoint_url": env.url("ENGRAM_S3_ENDPOINT_URL") or None,
            "max_memory_size": MB,
        },
    }
FILE_UPLOAD_PERMISSIONS = 0o600
STATIC_URL = "/static/"
STATICFILES_DIRS = [_assets / "static"]
WHITENOISE_USE_FINDERS = True

REST_FRAMEWORK = {
    "DEFAULT_AUTHENTICATION_CLASSES": [],
    "DEFAULT_PARSER_CLASSES": ["rest_framework.parsers.JSONParser"],
    "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.JSONRenderer"],
    "DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema",
    "EXCEPTION_HANDLER": "engram_site.http.errors.resource_error",
}
SPECTACULAR_SETTINGS = {
    "TITLE": "Engram Node: resource routes",
    "DESCRIPTION": "Search, history, receipts, files, facts and keys. Single writes are at [/docs](/docs).",
    "VERSION": __version__,
    "OAS_VERSION": "3.1.0",
    "POSTPROCESSING_HOOKS": [],
    "SCHEMA_PATH_PREFIX": "/v1",
    "SERVE_INCLUDE_SCHEMA": False,
    "SWAGGER_UI_DIST": "SIDECAR",
    "SWAGGER_UI_FAVICON_HREF": "SIDECAR",
    "SWAGGER_UI_SETTINGS": {"validatorUrl": None},
}

# These are the toolkit's defaults, but Django needs them set to follow a foreign key to a swappable model.
OAUTH2_PROVIDER_APPLICATION_MODEL = "oauth2_provider.Application"
OAUTH2_PROVIDER_GRANT_MODEL = "oauth2_provider.Grant"
OAUTH2_PROVIDER = {
    "OIDC_ISS_ENDPOINT": ENGRAM_PUBLIC_URL,  # the issuer, also without OpenID Connect
    "OAUTH2_SERVER_CLASS": "oauthlib.oauth2.WebApplicationServer",
    "OAUTH2_VALIDATOR_CLASS": "apps.oauth.validator.ConnectionValidator",
    "OAUTH2_RESPONSE_TYPES_SUPPORTED": ["code"],
    "OAUTH2_GRANT_TYPES_SUPPORTED": ["authorization_code", "refresh_token"],
    "OAUTH2_TOKEN_ENDPOINT_AUTH_METHODS_SUPPORTED": ["none", "client_secret_basic", "client_secret_post"],
    "OAUTH2_PROTECTED_RESOURCE_NAME": "Engram Node",
    "SCOPES": {"memory": "What the person chose on the consent page"},
    "ACCESS_TOKEN_GENERATOR": "apps.oauth.connections.new_access_token",
    "REFRESH_TOKEN_GENERATOR": "apps.oauth.connections.new_refresh_token",
    "ACCESS_TOKEN_EXPIRE_SECONDS": ENGRAM_OAUTH_TOKEN_SECS,
    "REFRESH_TOKEN_EXPIRE_SECONDS": ENGRAM_OAUTH_IDLE_DAYS * 86400,
    "REFRESH_TOKEN_REUSE_PROTECTION": True,
    "ALLOW_LOCALHOST_LOOPBACK": True,
    "DCR_ENABLED": True,
    "CIMD_ENABLED": True,
    "CIMD_METADATA_FETCHER": "apps.oauth.client_documents.DocumentFetcher",
    "CIMD_REGISTRATION_PERMISSION_CLASSES": ["apps.oauth.client_documents.OnlyForConsent"],
    "COMPLIANT_BCP_RFC9700_IMPLICIT_GRANT": True,
    "COMPLIANT_BCP_RFC9700_PASSWORD_GRANT": True,
    "COMPLIANT_BCP_RFC9700_PKCE_METHOD": True,
    "COMPLIANT_BCP_RFC9700_ACCESS_TOKEN_TRANSPORT": True,
    "COMPLIANT_BCP_RFC9700_AUTHZ_RESPONSE_ISS": True,
    "COMPLIANT_BCP_RFC9700_TOKEN_STORAGE": True,
}

UNFOLD: dict[str, Any] = {
    "SITE_TITLE": "Engram Node",
    "SITE_HEADER": "Engram Node",
    "SITE_ICON": f"{STATIC_URL}engram/icon.svg",
    "SITE_FAVICONS": [{"rel": "icon", "href": f"{STATIC_URL}engram/icon.svg"}],
    "DASHBOARD_CALLBACK": "apps.console.dashboard.dashboard",
    "SIDEBAR": {"navigation": "apps.console.menu.navigation"},
    "SCRIPTS": [f"{STATIC_URL}engram/copy.js"],
    "STYLES": [f"{STATIC_URL}engram/{name}.css" for name in ("console", "chart")],
}

CELERY_BROKER_URL = env.text("CELERY_BROKER_URL")

ENGRAM_LOG_FORMAT = env.choice("ENGRAM_LOG_FORMAT", "text", ["text", "json"])
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {
        "text": {"()": "engram_site.config.logs.TextFormatter"},
        "json": {"()": "engram_site.config.logs.JsonFormatter"},
    },
    "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": ENGRAM_LOG_FORMAT}},
    "root": {"handlers": ["stderr"], "level": "WARNING"},
    "loggers": {
        "apps": {"level": "INFO"},
        "engram.requests": {"level": "INFO" if ENGRAM_LOG_FORMAT == "json" else "WARNING"},
        "django": {"handlers": [], "level": "ERROR"},
    },
}

# This comes last, when every setting has been read.
ENGRAM_MISSPELT_SETTINGS = env.misspellings()
