"""Synthesises speech with the eSpeak NG program."""

import io
import logging
import re
import subprocess
import wave

from aifu_server import shared

from .objects import without_region
from .wav import with_true_lengths

PROGRAM = "espeak-ng"
WORDS_A_MINUTE = 150

logger = logging.getLogger("aifu.speech")


def synthesise(words: str, language: str) -> bytes | None:
    """Returns a WAV file, or None if there is no voice for the language."""
    voice = voices().get(language) or voices().get(without_region(language))
    if voice is None:
        return None
    # eSpeak takes control characters for commands, and what stands in [[ ]] for phonemes.
    plain = re.sub(r"[\x00-\x09\x0b-\x1f\x7f\[\]]", " ", words)
    output = _run("-v", voice, "-s", str(WORDS_A_MINUTE), "-b", "1", "--stdin", "--stdout", text=f"{plain}\n")
    wav = with_true_lengths(output)
    with wave.open(io.BytesIO(wav)) as sound:
        return wav if sound.getnframes() else None


@shared
def voices() -> dict[str, str]:
    """Returns the best voice for each language tag. Only these names, never a client's text, reach the command line."""
    try:
        table = _run("--voices").decode(errors="replace")
    except FileNotFoundError:
        logger.warning(
            "There will be no speech: the program espeak-ng is not installed. "
            "Install it (apt install espeak-ng, or brew install espeak-ng), then restart the server."
        )
        return {}
    offers = []
    for row in table.splitlines()[1:]:
        rank, language, _, _, file, *_ = row.split()
        for tag, priority in [(language, rank), *re.findall(r"\((\S+) (\d+)\)", row)]:
            offers.append((int(priority), tag.lower(), file))
    # The lowest number is the best, and comes last so that it stays.
    return {tag: file for _, tag, file in sorted(offers, reverse=True)}


def _run(*arguments: str, text: str = "") -> bytes:
    command = [PROGRAM, *arguments]
    return subprocess.run(command, input=text.encode(), capture_output=True, check=True, timeout=120).stdout
