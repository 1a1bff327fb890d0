from datetime import timedelta

from celery import shared_task
from django.conf import settings
from django.contrib.sessions.models import Session
from django.utils import timezone

from apps.keys.credentials.passwords import WINDOW_SECS
from apps.keys.models import HotkeySession, LoginChallenge, RateEvent, UsedSignature

# Rows are kept this much longer, so that a web node whose clock runs behind still finds the signatures it would accept.
CLOCK_MARGIN = timedelta(minutes=5)


@shared_task
def forget_expired_credentials() -> None:
    cutoff = timezone.now() - CLOCK_MARGIN
    for model in (UsedSignature, LoginChallenge, HotkeySession):
        model.objects.filter(expires_at__lt=cutoff).delete()
    longest_window = timedelta(seconds=max(settings.ENGRAM_RATE_LIMIT_WINDOW_SECS, WINDOW_SECS))
    RateEvent.objects.filter(at__lt=cutoff - longest_window).delete()
    Session.objects.filter(expire_date__lt=cutoff).delete()
