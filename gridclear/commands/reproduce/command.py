"""Running the papers' studies, and gathering their rows into a result."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from gridclear.commands.options import require_choice, saver
from gridclear.commands.reproduce import (
    energy_sharing,
    envelope_trading,
    flexibility_trading,
    microgrid_bargaining,
    vpp_bargaining,
)
from gridclear.commands.reproduce.rows import (
    KINDS,
    NOT_COMPUTED,
    REPRODUCED,
    SAME_DIRECTION,
    SAME_EFFECT,
    THIN_EVIDENCE,
    Row,
)
from gridclear.commands.reproduce.runner import Study, StudyRunner
from gridclear.contents.figure_labels import count
from gridclear.contents.long_table import LongTable
from gridclear.contents.summary import Summary, opening, worst_verdict
from gridclear.judging.judge import Progress, silent
from gridclear.results.destination import Folder
from gridclear.results.result import Result
from netsim.errors import GridclearError
from netsim.progress import Round, report
from validation.engines.choice import ENGINES

PAPERS = {
    "envelope-trading": envelope_trading.PAPER,
    "energy-sharing": energy_sharing.PAPER,
    "vpp-bargaining": vpp_bargaining.PAPER,
    "microgrid-bargaining": microgrid_bargaining.PAPER,
    "flexibility-trading": flexibility_trading.PAPER,
}
# These regimes, and the dc model, make no promise to keep the feeder's limits.
CONTRASTS = ("grid_only", "unconstrained", "deterministic")
REPLAY_FIGURES = ("v_min_pu", "v_max_pu", "max_loading_percent")
OUTCOME_COLUMNS = ("outcome", "paper", "case", "regime", "settings", "judged", "verdict", *REPLAY_FIGURES, "headline")
NOTES = (
    "The same effect is a direction or an order found on our data. It does not confirm the size of a paper's figure.",
    "Outcomes that leave out the network or its uncertainty, or use the dc model, are replayed but are there for "
    "contrast: they do not count towards the verdict.",
)


def reproduce(
    name: str | None = None,
    *,
    engine: str = "pypsa",
    out: Folder | None = None,
    format: str = "csv",
    progress: Progress = silent,
) -> Result:
    """Run the studies of a mechanism's paper, or of all five papers.

    The result's `studies` set each figure of a paper beside ours, and its `outcomes` hold the AC verdicts behind them.
    """
    if name is not None:
        require_choice("name", name, PAPERS)
    require_choice("engine", engine, ENGINES)
    saved = saver(out, format, progress)
    papers = {key: paper for key, paper in PAPERS.items() if name in (None, key)}
    studies = [(key, title, study) for key, paper in papers.items() for title, study in paper.studies.items()]
    runner, rows, quoted = StudyRunner(engine, progress), [], dict[Result, dict[str, Any]]()
    for number, (key, title, study) in enumerate(studies, 1):
        report(progress, Round(key, f"Study {number} of {len(studies)}, {key}: {title}", number, len(studies)))
        rows += [{"paper": key, "study": title} | cells for cells in _rows(study, runner, key, quoted)]
    table, outcomes = pd.DataFrame(rows), pd.DataFrame(list(quoted.values()), columns=OUTCOME_COLUMNS)
    summary = _summary(name or "all papers", table, outcomes.astype({"judged": bool}))
    summary |= {"papers": {key: paper.citation for key, paper in papers.items()}, "settings": {"engine": engine}}
    tables = {"studies": LongTable.of(table), "outcomes": LongTable.of(outcomes)}
    return saved(Result(summary, tables, {}, {}))


def _rows(
    study: Study, runner: StudyRunner, paper: str, quoted: dict[Result, dict[str, Any]]
) -> Iterator[dict[str, Any]]:
    """A study with no answer leaves a row that says why, and the others go on. `quoted` gains the outcomes used."""
    try:
        for row in study(runner):
            for result in row.outcomes:
                quoted.setdefault(result, {"outcome": len(quoted) + 1, "paper": paper} | _outcome(result))
            yield _cells(row, [quoted[result] for result in row.outcomes])
    except GridclearError as error:
        failure = {"inputs": "", "kind": NOT_COMPUTED, "why": str(error), "unexplained": False}
        yield _cells(Row("The rest of this study", "", "", "", False), []) | failure


def _cells(row: Row, outcomes: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        "figure": row.figure,
        "in_paper": row.paper,
        "ours": row.ours,
        "kind": row.kind,
        "inputs": "the paper's" if row.papers_inputs else "ours",
        "test": row.test,
        "why": row.why,
        "unexplained": row.unexplained,
        "ac_verdicts": " then ".join(dict.fromkeys(each["verdict"] for each in outcomes)),
        "outcomes": ", ".join(str(each["outcome"]) for each in outcomes),
    }


def _outcome(result: Result) -> dict[str, Any]:
    summary, settings = result.facts, result.summary["settings"]
    return {
        "case": summary["name"],
        "regime": summary["regime"],
        "settings": ", ".join(settings[key] for key in ("model", "solve", "method", "changes") if key in settings),
        "judged": summary["regime"] not in CONTRASTS and settings["model"] != "dc",
        "verdict": result.verdict,
        **{key: float("nan") if summary.get(key) is None else summary.get(key) for key in REPLAY_FIGURES},
        "headline": summary["headline"],
    }


def _summary(name: str, table: pd.DataFrame, outcomes: pd.DataFrame) -> Summary:
    kinds = {kind: int(table.kind.eq(kind).sum()) for kind in KINDS}
    verdicts = list(outcomes.verdict[outcomes.judged])
    verdict = "unresolved" if kinds[NOT_COMPUTED] or not verdicts else worst_verdict(verdicts)
    unexplained = table[table.unexplained]
    return {
        **opening("reproduce", name),
        "verdict": verdict,
        "headline": f"{_on_kinds(kinds)} {_on_outcomes(outcomes)}",
        "refuted": [
            f"No cause is known for a difference in {row.paper}: {row.figure}." for row in unexplained.itertuples()
        ],
        "notes": list(NOTES),
        "kinds": kinds,
        "unexplained": len(unexplained),
    }


def _on_kinds(kinds: Mapping[str, int]) -> str:
    words = {
        REPRODUCED: "reproduced from the paper's inputs",
        SAME_DIRECTION: "with only the direction tested on the paper's inputs",
        SAME_EFFECT: "with the same effect on our data",
        THIN_EVIDENCE: "on thin evidence",
        "differs": "different",
    }
    parts = [f"{amount} {words.get(kind, kind)}" for kind, amount in kinds.items() if amount]
    return f"{count(sum(kinds.values()), 'figure')}: {', '.join(parts)}."


def _on_outcomes(outcomes: pd.DataFrame) -> str:
    safe, judged = outcomes.verdict.eq("safe"), outcomes.judged
    text = f"Safe in AC: {(safe & judged).sum()} of {count(judged.sum(), 'network-aware outcome')}"
    return (
        text + f", and {(safe & ~judged).sum()} of {(~judged).sum()} shown for contrast" * int(not judged.all()) + "."
    )
