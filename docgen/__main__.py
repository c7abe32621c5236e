"""`python -m docgen` brings the generated reference in docs/ up to date."""

from docgen.reference import GENERATED, ROOT, refreshed

for path in GENERATED:
    page = ROOT / path
    page.write_text(refreshed(path, page.read_text("utf-8")), "utf-8", newline="\n")
