"""Every setting comes from the environment and is parsed here. docs/configuration.md describes them."""

import os
from pathlib import Path
from typing import Any

import django_stubs_ext
import platformdirs

from engram_site import __version__, env
from engram_site.data_folder import secret_key
from engram_site.network import is_loopback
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
ENGRAM_WEB_THREADS = env.integer("ENGRAM_WEB_THREADS", 4)

# Callers
ENGRAM_ANONYMOUS = env.choice(
    "ENGRAM_ANONYMOUS", "write" if is_loopback(ENGRAM_HOST) else "read", ["write", "read", "none"]
)

# Memories
ENGRAM_CID_SCHEME = env.choice("ENGRAM_CID_SCHEME", "", ["spec", "deployed"])
ENGRAM_MAX_TEXT_CHARS = env.integer("ENGRAM_MAX_TEXT_CHARS", 8192)
ENGRAM_MAX_METADATA_BYTES = env.integer("ENGRAM_MAX_METADATA_BYTES", 4096)
ENGRAM_CHALLENGE_NONCE_BYTES = env.integer("ENGRAM_CHALLENGE_NONCE_BYTES", 32, minimum=16, maximum=1024)
ENGRAM_EF_SEARCH = env.integer("ENGRAM_EF_SEARCH", 100, maximum=1000)

# Limits
ENGRAM_MAX_BODY_BYTES = env.integer("ENGRAM_MAX_BODY_BYTES", 10 * MB)
ENGRAM_MAX_JSON_DEPTH = env.integer("ENGRAM_MAX_JSON_DEPTH", 32, maximum=128)

# Django
DEBUG = False
SECRET_KEY = env.text("ENGRAM_SECRET_KEY") or secret_key(ENGRAM_DATA_DIR)
# On loopback, any other Host header is a web page reaching the node by DNS rebinding.
_hosts = env.items("ENGRAM_ALLOWED_HOSTS") or ([ENGRAM_HOST] if is_loopback(ENGRAM_HOST) else ["*"])
ALLOWED_HOSTS = [*_hosts, ".localhost", "127.0.0.1", "[::1]"]
ROOT_URLCONF = "engram_site.urls"
TIME_ZONE = "UTC"
USE_I18N = False
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
DATA_UPLOAD_MAX_MEMORY_SIZE = ENGRAM_MAX_BODY_BYTES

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
    "apps.keys",
    "apps.memory",
]

MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "engram_site.middleware.guard_request",
    "whitenoise.middleware.WhiteNoiseMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
]

DATABASE_URL = env.text("DATABASE_URL")
DATABASES = {"default": database_settings(DATABASE_URL, ENGRAM_DATA_DIR)}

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
STATIC_URL = "/static/"
STATICFILES_DIRS = [_assets / "static"]
WHITENOISE_USE_FINDERS = True

UNFOLD: dict[str, Any] = {"SITE_TITLE": "Engram Node", "SITE_HEADER": "Engram Node"}

CELERY_BROKER_URL = env.text("CELERY_BROKER_URL")

LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"text": {"format": "{asctime} {levelname} {name}: {message}", "style": "{"}},
    "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "text"}},
    "root": {"handlers": ["stderr"], "level": "WARNING"},
    "loggers": {
        "apps": {"level": "INFO"},
        "django": {"handlers": [], "level": "ERROR"},
    },
}
