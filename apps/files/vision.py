"""Describing a picture with the OpenAI-compatible endpoint that the operator configured."""

import httpx
from django.conf import settings

from apps.files.readers.base import clean
from apps.protocol.errors import Unavailable

PROMPT = "Describe this picture in a few plain sentences, so that it can be found by search."
TIMEOUT_SECS = 120
MAX_DESCRIPTION_CHARS = 4000


def describe_picture(jpeg_base64: str) -> str:
    picture = {"type": "image_url", "image_url": {"url": f"data:image/jpeg;base64,{jpeg_base64}"}}
    key = settings.ENGRAM_VISION_API_KEY
    try:
        reply = httpx.post(
            f"{settings.ENGRAM_VISION_URL}/chat/completions",
            headers={"Authorization": f"Bearer {key}"} if key else {},
            json={
                "model": settings.ENGRAM_VISION_MODEL,
                "messages": [{"role": "user", "content": [{"type": "text", "text": PROMPT}, picture]}],
            },
            timeout=TIMEOUT_SECS,
        )
        reply.raise_for_status()
        description = reply.json()["choices"][0]["message"]["content"]
        return clean(description[:MAX_DESCRIPTION_CHARS])
    except (httpx.HTTPError, ValueError, LookupError, TypeError) as error:
        raise Unavailable(f"The vision endpoint gave no description ({type(error).__name__}).") from error
