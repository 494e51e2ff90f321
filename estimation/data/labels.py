"""The one check that every label goes through, whatever its role."""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from manyarms.estimation.data.columns import as_text, holds_numbers
from manyarms.estimation.data.lists import (
    JOINERS,
    SEPARATORS,
    holds_lists,
    item_names,
    separator_of,
)
from manyarms.estimation.data.tables import Table, blocks, gathered
from manyarms.estimation.errors import Caution, listed
from manyarms.estimation.options import Options

# Footnote marks: signs, and then what is one only if the label also occurs without it.
MARKS = r"^[*†‡]+|\s*[*†‡§¶#^⁰¹²³⁴-⁹ᵃᵇᶜᵈᵉ⁽⁾]+\s*$"
FOOTNOTE = r"\s*[(\[](?:(?:[Nn]ote )?\d\d?|[a-z])[)\]]$"
MISSING_WORD = (
    r"unk(nown)?|missing|blank|\(blank\)|null|nan|n/a|n\.a\.?|#n/a|<na>|[-.?]+|"
    r"un(specified|assigned|recorded)|not[ _](known|recorded|reported|stated|available|applicable)|"
    r"no data|unbekannt|k\.a\.|keine angabe|inconnue?|desconocid[oa]|sconosciuto|onbekend"
)
MISSING_NUMBER = r"-[1789]|-?(9+[7-9]|8{3,})"
FAR = 3  # times the largest of the other numbers, beyond which 999 is not one of them
FEWEST_OTHERS = 3  # labels, to show what an ordinary one is
# What is left out of a label to compare it, in turn. A* is a grade, and A- is not A.
FOLDS = [
    (r"^([A-Za-z])\*$", r"\1 star"),
    (MARKS, ""),
    (r"[\x{2010}-\x{2015}]", "-"),
    (r"[\s\pZ\p{Cf}'\x{2018}\x{2019}\x{201c}\x{201d}\x22]", ""),
    (r"(\pL)(?:\.|[-_,](\pL))", r"\1\2"),
]
QUOTED = ("Treatment", "Parent", "Period", "Group")  # the others' labels may name people


def label_cautions(
    table: Table, options: Options, by: Sequence[str], categorical: Collection[str]
) -> Iterator[Caution]:
    kinds = {name: dtype.kind for name, dtype in table.dtypes.items()}
    for name, role in _roles(options, by).items():
        is_component = role == "Treatment" and options.chosen_kind == "vector"
        is_category = role in ("Covariate", "Level covariate")
        if (is_component or is_category) and kinds[name] != "O":
            continue
        columns = (block[name] for block in blocks(table, [name]))
        if holds_numbers(first := next(columns)) and (is_component or is_category):
            continue
        is_listed = holds_lists(first)
        found = (_distinct(item_names(x) if is_listed else x) for x in chain([first], columns))
        labels = gathered(found, lambda parts: pa.chunked_array(parts).unique(), len)
        yield from _alike(labels, role, name)
        if not is_category:  # there, missing is a category of its own in any case
            yield from _missing(labels, role, name)
        if is_component and not is_listed and name not in (*categorical, *options.reference):
            yield from _lists(labels.to_pylist(), name)


def lookalikes(labels: pa.Array) -> list[list[str]]:
    """The sets of different labels that a person would take for one."""
    keys = _keys(labels)
    if pc.any(noted := pc.or_(pc.ends_with(labels, ")"), pc.ends_with(labels, "]"))).as_py():
        bare = _keys(pc.replace_substring_regex(labels, FOOTNOTE, ""))
        keys = pc.if_else(pc.and_(noted, pc.is_in(bare, keys)), bare, keys)
    code = keys.dictionary_encode().indices.to_numpy()
    shared = (np.bincount(code)[code] > 1) & pc.not_equal(keys, "").to_numpy(zero_copy_only=False)
    sets: dict[int, list[str]] = {}
    for key, label in zip(code[shared], labels.filter(shared).to_pylist(), strict=True):
        sets.setdefault(key, []).append(label)
    return sorted(map(sorted, sets.values()))


def _roles(options: Options, by: Sequence[str]) -> dict[str, str]:
    """Of a column's roles, the last here counts."""
    roles = {
        "Covariate": options.covariates,
        "Level covariate": options.level_covariates,
        "Cluster": options.all_cluster_columns,
        "Group": list(by),
        "Parent": [options.parent or ""],
        "Period": [options.period or ""],
        "Treatment": options.treatment_columns,
    }
    return {name: role for role, names in roles.items() for name in sorted(names) if name}


def _distinct(column: pd.Series) -> pa.Array:
    values = pd.Series(column.unique()).dropna()
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.dtype.categories.dtype)
    if not isinstance(values.dtype, pd.StringDtype) and values.dtype.kind not in "iu":
        return pa.array({as_text(value) for value in values.tolist()}, pa.large_string())
    return pa.table({"label": values})["label"].combine_chunks().cast(pa.large_string())


def _keys(labels: pa.Array) -> pa.Array:
    joined = pc.replace_substring(labels, " ", "")
    odd = pc.invert(pc.ascii_is_alnum(joined))
    folded = labels.filter(odd)
    for pattern, replacement in FOLDS * bool(len(folded)):  # they are slow to compile
        folded = pc.replace_substring_regex(folded, pattern, replacement)
    folded = pc.replace_substring_regex(pc.utf8_normalize(folded, "NFKD"), r"[\x{300}-\x{36f}]", "")
    keys = pc.utf8_lower(pc.replace_with_mask(joined, odd, folded))
    return pc.if_else(pc.ascii_is_decimal(keys), pc.ascii_lpad(keys, 20, "0"), keys)


def _alike(labels: pa.Array, role: str, name: str) -> Iterator[Caution]:
    if alike := lookalikes(labels):
        example = f", such as {_quoted(alike[0][:3])}" * (role in QUOTED)
        text = (
            f'{role} "{name}" has labels that differ only in case or spacing, or by an accent, a '
            f"sign, a footnote mark or leading zeros{example} (sets: {len(alike):,}). They are "
            "kept apart. If they are one, spell them alike, in the file or in a query."
        )
        yield Caution("alike labels", text, name)


def _missing(labels: pa.Array, role: str, name: str) -> Iterator[Caution]:
    pattern = f"^({MISSING_WORD}|{MISSING_NUMBER})$"
    suspect = pc.match_substring_regex(labels, pattern, ignore_case=True)
    if not (codes := sorted(labels.filter(suspect).to_pylist())):
        return
    others = labels.filter(pc.invert(suspect)).to_pandas()
    numbers = pd.to_numeric(others, errors="coerce").dropna().to_numpy(float)

    def stands_apart(code: float) -> bool:
        if len(others) < (FEWEST_OTHERS if abs(code) < 10 else 2) or (numbers < 0).any():
            return False
        return bool(code < -1 or (numbers > 0).all()) if code < 0 else (FAR * numbers < code).all()

    if codes := [x for x in codes if not re.fullmatch(MISSING_NUMBER, x) or stands_apart(float(x))]:
        text = (
            f'{role} "{name}" holds {_quoted(codes)}, like a code for missing, and it is used as a '
            f"label. If it means missing, give missing_values = {{ {name} = [...] }} (in Python, "
            "make it NaN)."
        )
        yield Caution("missing label", text, name)


def _lists(labels: list[str], name: str) -> Iterator[Caution]:
    items = [re.sub(r"[][{}'\"]", "", label) for label in labels]
    if separator := separator_of(items, (*SEPARATORS, *JOINERS)):
        text = (
            f'Treatment "{name}" looks like lists saved as text, and each combination is taken as '
            f"a component. To estimate each item, make lists of it, as string_split({name}, "
            f"{separator!r}) does in a query. If the combinations are meant, give it a reference."
        )
        yield Caution("lists as text", text, name)


def _quoted(labels: list[str]) -> str:
    return listed([f'"{label}"' for label in labels])
