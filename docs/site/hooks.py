"""Let the same pages read well in a repository browser and on the site."""

import re
from typing import Any


def on_page_markdown(markdown: str, **_: Any) -> str:
    """A browser needs a bar in a table's code to be escaped; the site would show the backslash."""

    def unescape(row: re.Match) -> str:
        return re.sub(r"`[^`]*`", lambda code: code[0].replace(r"\|", "|"), row[0])

    return re.sub(r"^\|.*", unescape, markdown, flags=re.MULTILINE)
