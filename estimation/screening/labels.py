"""The rules that every label goes through, whatever its role."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from types import SimpleNamespace

from manyarms.estimation.data.periods import MISSING_WORD, MOST_SPELLINGS, respellings
from manyarms.estimation.data.spans import FOOTNOTE, MARKS
from manyarms.estimation.errors import ROUTINE, Caution, counted, quoted
from manyarms.estimation.options import Analysis
from manyarms.estimation.screening.records import Records
from manyarms.estimation.screening.values import missing_code
from manyarms.sql import Sql, statement

# Full-width forms, odd spaces, dashes and quotes, each over the plain character that it stands for.
# What is left over at the end stands for nothing.
ODD = "".join(map(chr, range(0xFF01, 0xFF5F))) + "\u00a0\u2007\u2009\u202f\u3000"
ODD += "\u2010\u2011\u2012\u2013\u2014\u2018\u2019\u201c\u201d\u200b\u200e\u200f\ufeff\u00ad"
PLAIN = "".join(map(chr, range(0x21, 0x7F))) + "     -----''\"\""
# The roles in which a stray label only costs a little fit.
CATEGORIES = ("Covariate", "Level covariate", "Subgroup")


def split_lists(records: Records, analysis: Analysis, findings: list[Caution]) -> Records:
    """Make lists of the components and covariates that hold lists saved as text, such as a;b."""
    names = [
        name
        for name in analysis.list_columns
        if records.contents(name) == "labels"
        and name not in (*records.declared, *analysis.reference)
    ]
    if not names:
        return records
    database, lists = records.database, {}
    labels = database.table(
        "marts/distinct_labels", records=records.table, columns=records.each(names)
    )
    for place, name in enumerate(names):
        for found in database.rows("checks/lists_as_text", labels=labels, place=place):
            if found.is_sure:
                lists[name] = statement(
                    "typing/split_list", text=records[name], separator=found.separator
                )
            if name in analysis.covariates:
                if not found.is_sure:  # as a category, it is still adjusted for
                    continue
                text = (
                    f'Covariate "{name}" holds lists, so each item is adjusted for. To take each '
                    "combination as a category, list it under categorical."
                )
            elif found.is_sure:
                text = (
                    f'Treatment "{name}" holds lists, so each item is a component. To compare the '
                    "combinations instead, list it under categorical."
                )
            else:
                text = (
                    f'Treatment "{name}" looks like lists saved as text. To estimate each item, '
                    f"make lists of it, as string_split({name}, {found.separator!r}) does in a "
                    "query. If the combinations are meant, list it under categorical."
                )
            findings.append(Caution(ROUTINE if found.is_sure else "lists_as_text", text, name))
    return records.mended(lists)


def mend_labels(records: Records, analysis: Analysis, findings: list[Caution]) -> Records:
    """Give each name one spelling, and no level to "Unknown". Find the labels that are in doubt."""
    roles = _roles(records, analysis)
    if not roles:
        return records
    database, names = records.database, list(roles)
    columns = [_each_label(records, name) for name in names]
    labels = database.table(
        "marts/labels", records=records.table, columns=columns, odd=ODD, plain=PLAIN
    )
    spellings = defaultdict(list)
    for found in database.rows("checks/spellings", labels=labels, unknown=MISSING_WORD):
        spellings[names[found.place]].append(found)
    changes = {
        name: _changes(name, roles[name], spellings[name], analysis, findings) for name in names
    }
    if (period := analysis.period) is not None:
        changes[period] = _with_one_time(records, labels, names, period, changes[period], findings)
    findings += _in_doubt(records, labels, roles, changes)
    return records.mended({x: _relabelled(records, x, changes[x]) for x in names if changes[x]})


def _roles(records: Records, analysis: Analysis) -> dict[str, str]:
    """Name the role of each column of labels. Of several, the last here counts."""
    is_vector = analysis.is_vector
    columns: dict[str, Sequence[str | None]] = {
        "Subgroup": analysis.subgroups,
        "Covariate": analysis.covariates,
        "Level covariate": analysis.level_covariates,
        "Cluster": analysis.all_cluster_columns,
        "Group": analysis.by,
        "Parent": [analysis.parent],
        "Period": [analysis.period],
        "Component" if is_vector else "Treatment": analysis.treatment_columns,
    }
    roles = {name: role for role, names in columns.items() for name in sorted(filter(None, names))}
    return {
        name: role
        for name, role in roles.items()
        if records.contents(name) in ("labels", "lists")
        or role in ("Group", "Parent", "Period", "Treatment")
    }


def _each_label(records: Records, name: str) -> Sql:
    if records.contents(name) != "lists":
        return records[name]
    has_doses = records.types[records[name]].startswith("STRUCT")
    return statement("typing/item_names", items=records[name], has_doses=has_doses)


def _changes(
    name: str, role: str, found: list[SimpleNamespace], analysis: Analysis, findings: list[Caution]
) -> dict[str, str | None]:
    """Decide what stands in for each label of one column that sql/checks/spellings.sql selects."""
    named = {str(analysis.baseline), *map(str, analysis.reference.values())}
    changes: dict[str, str | None] = {}
    for each in found:
        if each.label != each.kept:
            own = (x.label for x in found if x.kept == each.kept and x.label in named)
            changes[each.label] = changes[each.kept] = next(own, each.kept)
    if rows := sum(each.rows for each in found if each.label != each.kept):
        text = (
            f'{role} "{name}" has names that differ only in case, spacing, Unicode form or a final '
            f"full stop. In {counted(rows, 'rows')} they were given the commonest spelling."
        )
        findings.append(Caution(ROUTINE, text, name))
    unknown = [each for each in found if each.is_unknown and each.label not in named]
    words, rows = quoted([each.label for each in unknown] or [""]), sum(x.rows for x in unknown)
    if unknown and role in ("Treatment", "Parent", "Period"):
        changes |= {each.label: None for each in unknown}
        text = f'{role} "{name}" is {words} in {counted(rows, "rows")}, which counts as missing.'
        findings.append(Caution(ROUTINE, text, name))
    elif unknown and role not in CATEGORIES:
        text = (
            f'{role} "{name}" is {words} in {counted(rows, "rows")}, which is a label like any '
            "other."
        )
        findings.append(Caution("missing label", text, name))
    if role in ("Treatment", "Parent") and any(each.label == "NA" for each in found):
        findings.append(
            missing_code(role, name, sum(x.rows for x in found if x.label == "NA"), ["NA"])
        )
    return changes


def _with_one_time(
    records: Records,
    labels: Sql,
    names: list[str],
    period: str,
    changes: dict[str, str | None],
    findings: list[Caution],
) -> dict[str, str | None]:
    """Add the changes that merge labels for one period, such as 2019-20 and 2019/20."""
    own = records.database.rows(
        "marts/labels_of", labels=labels, place=names.index(period), most=MOST_SPELLINGS + 1
    )
    spelled = {each.label: changes.get(each.label, each.label) for each in own}
    times, notes = respellings(sorted(set(filter(None, spelled.values()))), period)
    findings += notes
    kept = {old: new and times.get(new, new) for old, new in spelled.items()}
    return {old: new for old, new in kept.items() if old != new}


def _in_doubt(
    records: Records, labels: Sql, roles: dict[str, str], changes: Mapping[str, Mapping]
) -> Iterator[Caution]:
    database, names = records.database, list(roles)
    mended = [
        [str(names.index(name)), label]
        for name in names
        for label, new in changes[name].items()
        if label != new
    ]
    labels = database.view("marts/kept_labels", labels=labels, mended=mended) if mended else labels
    for found in database.rows(
        "checks/alike_labels", labels=labels, marks=MARKS, footnote=FOOTNOTE
    ):
        name = names[found.place]
        text = (
            f'{roles[name]} "{name}" has labels that differ only in case, or by an accent, a sign, '
            f"a footnote mark or leading zeros (sets: {found.sets:,}). If they are one, spell them "
            "alike, in the file or in a query."
        )
        code = "alike categories" if roles[name] in CATEGORIES else "alike_labels"
        yield Caution(code, text, name, example=quoted(found.labels))
    places = [
        j for j, name in enumerate(names) if roles[name] in ("Treatment", "Parent", "Cluster")
    ]
    numbers = statement("marts/numeric_labels", labels=labels, places=places)
    if places and database.counts([numbers])[0]:
        counts = Sql(f"({numbers})")
        for found in database.rows("checks/missing_codes", value_counts=counts, are_labels=True):
            name = names[found.place]
            yield missing_code(roles[name], name, found.rows, found.codes)
    places = [
        j for j, x in enumerate(names) if roles[x] in CATEGORIES and x not in records.declared
    ]
    for found in (
        database.rows("checks/numbers_as_text", labels=labels, places=places) if places else ()
    ):
        name = names[found.place]
        cause = (
            f"{found.worded:,} rows hold something else"
            if found.worded
            else "they are stored as text"
        )
        text = (
            f'{roles[name]} "{name}" holds numbers, but {cause}. If it is a quantity, convert it '
            "to numbers, with the rest missing. If its values name things, list it under "
            "categorical."
        )
        yield Caution(
            "numbers_as_text", text, name, example=quoted(found.words) if found.words else ""
        )


def _relabelled(records: Records, name: str, changes: Mapping[str, str | None]) -> Sql:
    if records.contents(name) != "lists":
        return statement("typing/relabel", label=records[name], changes=changes)
    has_doses = records.types[records[name]].startswith("STRUCT")
    item = Sql("struct_extract_at(item, 1)" if has_doses else "item")
    spelled = statement("typing/relabel", label=item, changes=changes)
    return statement("typing/list", items=records[name], name=spelled, has_doses=has_doses)
