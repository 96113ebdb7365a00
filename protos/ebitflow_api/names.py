"""Turns any name into a token that is safe in topics, file names and certificates."""

import hashlib
import re

_PLAIN = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}")


def token(name: str) -> str:
    """Return a plain name as it is, and any other as its plain letters, a dot and a hash."""
    if _PLAIN.fullmatch(name):
        return name
    letters = re.sub(r"[^A-Za-z0-9]", "", name)[:20] or "x"
    return f"{letters}.{hashlib.sha256(name.encode()).hexdigest()[:16]}"
