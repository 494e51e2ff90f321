"""The summary as a terminal and as Prefect show it."""

import re
import textwrap

import pandas as pd

from manyarms.estimation.errors import counted
from manyarms.tasks.findings.results import Findings
from manyarms.tasks.findings.summary import about_columns, answer, largest_effects

MOST_WARNINGS = 12


def for_terminal(findings: Findings) -> str:
    """Write the summary for a terminal: the answer, the warnings and the largest effects."""
    parts = [paragraph(" ".join(answer(findings)))]
    if warnings := _first_warnings(findings):
        parts.append("\n".join(paragraph(each, "Warning: ") for each in warnings))
    if len(table := largest_effects(findings)):
        parts += [f"Largest effects:\n{as_columns(table)}", paragraph(about_columns(findings))]
    if notes := findings.notes:
        parts.append(
            f"The report has {counted(len(notes), 'notes')} on how the records were read and used."
        )
    return "\n\n".join(parts)


def paragraph(text: str, lead: str = "") -> str:
    """Wrap text to the terminal's width, with its later lines indented under the `lead`."""
    return textwrap.fill(
        printable(text), 100, initial_indent=lead, subsequent_indent=" " * len(lead)
    )


def as_columns(table: pd.DataFrame) -> str:
    """Write a table of text in aligned columns, for a terminal."""
    return table.map(printable).rename(columns=printable).to_string(index=False)


def as_markdown(findings: Findings, links: dict[str, str]) -> str:
    """Write the summary as Markdown for Prefect's page, with some links by name."""
    table = largest_effects(findings)
    rows = [map(escaped, table.columns), ["---"] * table.shape[1], *table.map(escaped).to_numpy()]
    return "\n\n".join(
        [
            escaped(" ".join(answer(findings))),
            " | ".join(f"[{name}]({address})" for name, address in links.items()),
            "\n".join(f"| {' | '.join(row)} |" for row in rows),
            escaped(about_columns(findings)),
            "\n".join(f"- {escaped(warning)}" for warning in _first_warnings(findings)),
        ]
    )


def printable(text: str) -> str:
    """Escape control characters, which in a label could move the cursor or recolour the text."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def escaped(text: str) -> str:
    """Escape text so that Markdown shows it as it is."""
    return re.sub(r"[!#&*:<>@\[\\\]_`|~$]", lambda sign: f"&#{ord(sign[0])};", printable(text))


def _first_warnings(findings: Findings) -> list[str]:
    warnings = findings.warnings
    more = len(warnings) - MOST_WARNINGS
    return warnings[:MOST_WARNINGS] + (
        [f"There are {more:,} more in the report."] if more > 0 else []
    )
