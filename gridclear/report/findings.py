"""What the AC power flow found with the schedule, inside the envelopes and at each later stage."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gridclear.contents.contents import Contents
from gridclear.contents.summary import VERDICTS
from gridclear.contents.violations import severity

ENVELOPES = "inside the envelopes"
# A schedule may be the envelopes' worst point itself, solved by another engine.
CLEARLY_GRAVER = 1.01


@dataclass(frozen=True, eq=False)
class Finding:
    where: str
    verdict: str
    figures: Mapping[str, Any]
    violations: pd.DataFrame


def findings_of(regime: Contents) -> list[Finding]:
    """The schedule's comes first."""
    summary = regime.facts
    # The summary's own verdict covers the later stages too.
    own = "unresolved" if summary["unresolved_intervals"] else "violations" if summary["violation_count"] else "safe"
    found = [Finding("with the schedule", own, summary, regime.tables.stored["violations"].shared())]
    if "envelope_verdict" in summary:
        inside = summary["envelope_figures"]
        found.append(Finding(ENVELOPES, summary["envelope_verdict"], inside, regime.envelope_violations))
    for name, stage in summary.get("stages", {}).items():
        found.append(Finding(f"at the {name} stage", stage["verdict"], stage, regime.tables[f"{name}_violations"]))
    return found


def gravest(findings: Sequence[Finding]) -> Finding:
    """By verdict, and then by the worst violation. Of equals, the schedule's."""

    def rank(finding: Finding) -> tuple[int, float]:
        worst = severity(finding.violations).max() if len(finding.violations) else 0.0
        return VERDICTS.index(finding.verdict), worst * (CLEARLY_GRAVER if finding is findings[0] else 1)

    # Ranking reads every violation, and a year may have a million.
    return max(findings, key=rank) if len(findings) > 1 else findings[0]
