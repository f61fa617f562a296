"""Names and numbers for messages, tables and labels."""

from collections.abc import Iterable


def printable(item: object, limit: int = 60) -> str:
    """Text from a user or a file, made safe to show on one line of a terminal."""
    text = str(item)
    text = text if len(text) <= limit else text[: limit - 3] + "..."
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def listing(items: Iterable[object], limit: int = 12) -> str:
    """Join names or numbers, shortened and with no control character."""
    items = list(items)
    shown = ", ".join(printable(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def counted(number: int, noun: str) -> str:
    """`1 row`, `2 rows`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
