"""How people spell yes, no and missing, and how text is kept from becoming a formula."""

import re

YES = frozenset({"yes", "true", "y"})
NO = frozenset({"no", "false", "n"})
#: "None" is not here: it is often a real category.
MISSING = frozenset(
    {
        "",
        "na",
        "n/a",
        "n.a.",
        "nan",
        "null",
        "#n/a",
        "<na>",
        "missing",
        "(missing)",
        ".",
        "-",
        "–",
        "—",
    }
)
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def is_missing(text: str) -> bool:
    return text.strip().casefold() in MISSING


def guard(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run."""
    return "'" + text if _FORMULA.match(text) else text


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
