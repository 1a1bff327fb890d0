"""WebVTT and SubRip: speech joined up again, with the time at which each stretch starts."""

import re
from collections.abc import Iterator
from html import unescape

from apps.files.readers.base import SENTENCE_END, Block, Part

TIME = r"(?:(\d{1,3}):)?(\d\d):(\d\d)[.,]\d{1,3}"
CUE = re.compile(rf"^{TIME} *--> *{TIME}.*\n((?:[^\S\n]*\S.*\n?)*)", re.MULTILINE)
START = re.compile(rf"\s*(?:WEBVTT\b|\d+ *\n{TIME} *-->)")
VOICE = re.compile(r"<v(?:\.[\w.]+)? ([^<>]+)>")
TAG = re.compile(r"</?[\w.:]+(?: [^<>]*)?>|\{\\[^{}]*\}")
# A stretch ends at a sentence's end after the first length, anywhere after the second, and at a long pause.
SHORT_CHARACTERS = 250
LONG_CHARACTERS = 600
PAUSE_SECS = 8


def _to_seconds(hours: str | None, minutes: str, seconds: str) -> int:
    return int(hours or 0) * 3600 + int(minutes) * 60 + int(seconds)


def _speech_block(speech: str, started: int) -> Block:
    start_time = f"{started // 3600:02}:{started // 60 % 60:02}:{started % 60:02}"
    return Block(Part.PARAGRAPH, speech.strip(), place={"start_time": start_time})


def read_subtitles(text: str) -> Iterator[Block]:
    speech = speaker = last_line = ""
    started = ended = 0
    for cue in CUE.finditer(text):
        start = _to_seconds(cue[1], cue[2], cue[3])
        limit = SHORT_CHARACTERS if SENTENCE_END.search(speech[-5:]) else LONG_CHARACTERS
        if speech and (len(speech) > limit or start - ended > PAUSE_SECS):
            yield _speech_block(speech, started)
            speech = speaker = ""
        if not speech:
            started = start
        ended = _to_seconds(cue[4], cue[5], cue[6])
        for line in cue[7].splitlines():
            voice = VOICE.search(line)
            if voice and voice[1] != speaker:
                speaker = voice[1]
                speech += f"\n{speaker}:"
                last_line = ""
            said = unescape(TAG.sub("", line)).strip()
            # Rolling captions show each line twice.
            if said and said != last_line:
                speech += f" {said}"
                last_line = said
    yield _speech_block(speech, started)
