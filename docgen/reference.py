"""The pages that end in text from the code. The repository holds a copy, for those who read it without a build."""

from pathlib import Path

from docgen.case_keys import case_keys
from docgen.flags import flags
from docgen.python_api import python_api

ROOT = Path(__file__).parent.parent
MARK = "<!-- The rest of this page comes from the code. Change it there, and run `python -m docgen`. -->"
GENERATED = {
    "docs/reference/case-keys.md": case_keys,
    "docs/reference/command-line.md": flags,
    "docs/reference/python-api.md": python_api,
}


def refreshed(path: str, text: str) -> str:
    """The page at this path of the repository, as the code now has it."""
    if path not in GENERATED:
        return text
    return "\n\n".join([text.partition(MARK)[0].rstrip(), MARK, *GENERATED[path]()]) + "\n"
