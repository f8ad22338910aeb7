"""These functions match the names that people type, and suggest what they may have meant."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence

from ..engine.results.formatting import listing

# Enough for all the keys of any kind of job.
_MOST_CHOICES = 24


def folded(name: str) -> str:
    """Letter case, and the spaces or marks between words, do not tell names apart."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold())


def places_of(name: str, known: Sequence[str]) -> list[int]:
    """Return where a name stands letter for letter, or else wherever it stands once folded."""
    alike = [at for at, each in enumerate(known) if folded(each) == folded(name)]
    return [at for at in alike if known[at] == name] or alike


def suggestion(name: str, known: Collection[str], synonyms: Mapping[str, str] | None = None) -> str:
    """Return the end of a message about an unknown name: the likeliest one, or else all of them."""
    meanings = {folded(word): meant for word, meant in (synonyms or {}).items() if meant in known}
    meanings |= {folded(each): each for each in reversed(list(known))}
    if close := difflib.get_close_matches(folded(name), meanings, n=1, cutoff=0.7):
        return f"did you mean {meanings[close[0]]!r}?"
    return f"the choices are {listing(known, _MOST_CHOICES)}" if known else "there are none"


def check_keys(
    where: str,
    keys: Iterable[str],
    known: Collection[str],
    synonyms: Mapping[str, str] | None = None,
) -> None:
    for key in keys:
        if key not in known:
            hint = suggestion(key, known, synonyms)
            raise ValueError(f"{where} has an unknown key {key!r}; {hint}")
