"""Defines the modules of the `digest` workflow, which redacts and summarises a message without any model."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass

from aifu_server import Reject, aim

from ._sentences import sentences

MAX_CHARACTERS = 1_000_000
SUMMARY_SENTENCES = 2
KEYWORDS = 5

PRIVATE = re.compile(
    r"""
      (?P<email>  (?<![\w.%+'-]) [\w.%+'-]+ @ [\w-]+ (?:\.[\w-]+)+ )
    | (?P<date>   \b (?: \d{4}-\d\d-\d\d | \d\d?[.-]\d\d?[.-]\d{4} | (?:19|20)\d\d-(?:19|20)\d\d ) (?![.-]?\d) )
    | (?P<digits> [+(]{0,2} \d (?: [ \xa0().-]{0,2} \d ){6,} )
    """,
    re.VERBOSE,
)
TERM = re.compile(r"(?<!\[)\b[^\W\d_]{4,}")
COMMON = """
    about after again also been before being both could does doing down each even from have having hello here into just
    like more most much only other over please same should since some still such than thank thanks that their them then
    there these they this those through under until very want were what when where which while will with would your
"""


@aim(outputs=("Clean", "Hidden"))
def redact(text: str) -> tuple[str, int]:
    """Hides e-mail addresses, phone numbers and card numbers, and counts them."""
    if not text.strip():
        raise Reject("The text is empty. Send the message to digest.")
    if len(text) > MAX_CHARACTERS:
        raise Reject(f"The text has {len(text):,} characters. Send at most {MAX_CHARACTERS:,} at a time.")
    hidden = sum(1 for match in PRIVATE.finditer(text) if not match["date"])
    return PRIVATE.sub(_mask, text), hidden


@aim(outputs=("Short", "Long"))
def triage(text: str) -> tuple[str | None, str | None]:
    """Sends on to Long a text that is worth a summary, and any other to Short."""
    return (None, text) if len(sentences(text)) > SUMMARY_SENTENCES else (text, None)


@aim(outputs="Summary")
def summarise(text: str) -> str:
    """Picks the sentences that hold the most of the text's frequent words."""
    counts = Counter(_terms(text))
    distinct = list(dict.fromkeys(sentences(text)))
    best = sorted(distinct, key=lambda sentence: -sum(counts[term] for term in set(_terms(sentence))))
    return " ".join(sorted(best[:SUMMARY_SENTENCES], key=distinct.index))


@aim(outputs="Keyword")
def keywords(text: str) -> Iterator[str]:
    """Streams the most frequent words that carry meaning."""
    for term, _ in Counter(_terms(text)).most_common(KEYWORDS):
        yield term


@aim(outputs="Totals")
@dataclass
class Ledger:
    """Keeps totals over all the texts of one instance."""

    texts: int = 0
    words: int = 0
    hidden: int = 0

    def __call__(self, text: str, hidden: int) -> dict[str, int]:
        self.texts += 1
        self.words += len(text.split())
        self.hidden += hidden
        return asdict(self)


def _mask(match: re.Match[str]) -> str:
    if match["date"]:
        return match[0]
    if match["email"]:
        return "[email]"
    digits = [int(character) for character in match[0] if character.isdecimal()]
    luhn = sum(digits[-1::-2]) + sum(sum(divmod(2 * digit, 10)) for digit in digits[-2::-2])
    if 13 <= len(digits) <= 19 and luhn % 10 == 0 and "+" not in match[0]:
        return "[card]"
    return "[phone]" if len(digits) <= 15 else "[number]"


def _terms(text: str) -> list[str]:
    common = set(COMMON.split())
    return [term for term in TERM.findall(text.lower()) if term not in common]
