"""Splits English text into sentences, by punctuation and layout alone."""

import re

# After closing punctuation, at a blank line, or before a line that starts like a sentence or an item of a list.
_BREAK = re.compile(r"""(?:(?<=[.!?…])|(?<=[.!?…]["'\u201d\u2019)]))\s|\n(?=[ \t\r]*[\n*•A-Z0-9-])""")
_ABBREVIATION = re.compile(r"(?<![\w'\u2019])(?:Mrs?|Ms|Dr|Prof|St|vs|e\.g|i\.e|[A-HJ-Z])\.$")


def sentences(text: str) -> list[str]:
    found: list[list[str]] = []
    for piece in _BREAK.split(text):
        if not (words := piece.split()):
            continue
        last = found[-1][-1] if found else ""
        # "5 p.m. tomorrow" goes on; "hello. how are you" does not.
        if _ABBREVIATION.search(last) or ("." in last[:-1] and words[0][0].islower()):
            found[-1] += words
        else:
            found.append(words)
    return [" ".join(words) for words in found]
