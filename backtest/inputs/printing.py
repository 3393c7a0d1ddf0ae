"""Users' text on its way out again."""


def printable(text: str) -> str:
    """Return the text on one line, and with no control character that a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in text)
