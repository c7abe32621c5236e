"""MkDocs hooks. Links are written for the repository, and the site takes in the files outside docs/ that they name."""

import posixpath
import re
import sys
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

# MkDocs loads this file by its path, from any working directory.
sys.path.insert(0, str(Path(__file__).parent.parent))
from docgen.reference import ROOT, refreshed

RENAMED = {"README.md": "index.md", "LICENSE": "LICENSE.txt"}
OUTSIDE = (*RENAMED, "CHANGELOG.md", "CONTRIBUTING.md", "CITATION.cff", "cases/data/SOURCES.md", "examples/*.*")
LINK = re.compile(r"\]\((?![a-z]+:)([^)#]+)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in (path for pattern in OUTSIDE for path in sorted(ROOT.glob(pattern))):
        files.append(File.generated(config, _on_site(path.relative_to(ROOT).as_posix()), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    path = Path(str(page.file.abs_src_path)).relative_to(ROOT).as_posix()

    def relink(link: re.Match[str]) -> str:
        target = _on_site(posixpath.normpath(posixpath.join(posixpath.dirname(path), link[1])))
        return "](" + posixpath.relpath(target, posixpath.dirname(page.file.src_uri) or ".")

    return LINK.sub(relink, refreshed(path, markdown))


def _on_site(path: str) -> str:
    return RENAMED.get(path, path.removeprefix("docs/"))
