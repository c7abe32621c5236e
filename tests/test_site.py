"""The manual's site works offline, and its search finds flags."""

import json
import re
import subprocess
from pathlib import Path

import pytest

from tests.gridclear.report.test_browser import CHROMIUM, FLAGS, needs_chromium

ROOT = Path(__file__).parent.parent
TYPING = """<pre></pre><script>
const box = document.querySelector("input");
document.querySelector("pre").textContent = JSON.stringify(["--format", "check --load-scale", "a -b"].map((query) => {
  box.value = query;
  box.dispatchEvent(new Event("input"));
  return box.value;
}));
</script>"""


def test_no_page_needs_mermaid_from_the_internet():
    files = [ROOT / "mkdocs.yml", *ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]
    assert not [file for file in files if re.search("(```|name: )mermaid", file.read_text("utf-8"))]


@pytest.mark.slow
@needs_chromium
def test_the_search_takes_a_flag_for_its_words(tmp_path):
    script = "assets/search-flags.js"
    assert script in (ROOT / "mkdocs.yml").read_text("utf-8")
    page = tmp_path / "search.html"
    page.write_text(f'<input name="query"><script src="{(ROOT / "docs" / script).as_uri()}"></script>{TYPING}')
    command = [CHROMIUM, *FLAGS, f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    shown = subprocess.run(command, capture_output=True, timeout=120).stdout.decode()
    assert json.loads(re.search("<pre>(.*)</pre>", shown)[1]) == ["format", "check load-scale", "a -b"]
