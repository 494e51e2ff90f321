"""One column of one part, read as labels or as numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from manyarms.estimation.arrays import Floats, Mask
from manyarms.estimation.data.limits import check_limit
from manyarms.estimation.errors import InputError
from manyarms.tasks.ingest.readers.numbers import Parsed, as_floats, as_mask, matches, parse_numbers
from manyarms.tasks.ingest.readers.part import Part

# Missing where numbers or dates are expected. Among labels these are labels.
MISSING_WORDS = ["na", "n/a", "n.a.", "nan", "null", "none", "missing", "<na>", "#n/a", "#null!"]
MISSING_SIGNS = [".", "..", "-", "--", "\u2013", "\u2014", "?", "\\N", "NaN", "NaT"]
MISSING = [
    *MISSING_SIGNS,
    *(form(word) for word in MISSING_WORDS for form in (str.lower, str.upper, str.title)),
]
TOTALS = ["Total", "TOTAL", "Subtotal", "Grand Total"]
TEXT = pa.large_string()


@dataclass
class Cells:
    part: Part
    name: str  # as the part spells it
    codes: Sequence[str]  # the study's missing values for this column
    decimal: str | None  # the source's setting
    notes: list[str]

    @property
    def raw(self) -> pa.ChunkedArray:
        return self.part.columns[self.name]

    @property
    def is_text(self) -> bool:
        kind = self.raw.type
        return kind in (pa.string(), TEXT, pa.string_view(), pa.null())

    def note(self, words: str) -> None:
        self.notes.append(f'{self.part.where}, column "{self.name}": {words}')

    def refuse(self, rows: Mask, problem: str) -> InputError:
        """An error about the first of `rows`, whose value is kept out of shared logs."""
        row = int(rows.argmax())
        value = str(self.raw[row].as_py())
        shown = '"' + repr(value[:60])[1:-1] + '"'
        more = f" ({rows.sum():,} rows have this fault.)" if rows.sum() > 1 else ""
        return InputError(
            f'{self.part.at(row)}: {shown} in column "{self.name}" {problem}{more}', [shown]
        )

    @cached_property
    def text(self) -> pa.ChunkedArray:
        """The values as shown, with null for empty cells and for the study's missing values."""
        text = self._as_text()
        longest = pc.max(pc.binary_length(text)).as_py() or 0
        check_limit("characters in a field", longest // 4, f'Column "{self.name}"')
        if self.part.typed_by_hand:
            text = pc.utf8_trim_whitespace(text)
        declared = among(text, self.codes)
        if self.name in self.part.numbers:
            declared |= np.isin(self.part.numbers[self.name], self._numeric_codes)
        self._count_declared(declared)
        return without(text, declared | among(text, [""]))

    def labels(self) -> pa.ChunkedArray:
        text = self.text
        if self.part.typed_by_hand:
            if not pc.all(pc.string_is_ascii(text)).as_py():
                text = pc.utf8_normalize(text, "NFC")
            if changed := as_mask(pc.not_equal(text, self.raw)).sum():
                self.note(
                    f"{changed:,} labels were tidied, since they differ only in spacing at their "
                    "ends or in how an accent is stored."
                )
            if totals := among(text, TOTALS).sum():
                self.note(f"{totals:,} rows are labelled as a total, and were kept as records.")
            text = self._without_r_missing(text)
        return text

    @cached_property
    def present(self) -> pa.ChunkedArray:
        """The text without the usual spellings of missing."""
        return without(self.text, among(self.text, MISSING))

    @cached_property
    def parsed(self) -> Parsed:
        if not self.is_text:
            values = as_floats(self.raw)
            return Parsed(values, np.zeros(len(values), bool))
        behind = self.part.numbers.get(self.name)
        written = self.present if behind is None else without(self.present, ~np.isnan(behind))
        parsed = parse_numbers(written, self.decimal, self.part.decimal)
        if behind is not None:
            known = ~np.isnan(behind) & as_mask(self.text.is_valid())
            parsed.values[known] = behind[known]
        return parsed

    @property
    def stray(self) -> Mask:
        """Rows that hold something other than a number or a missing value."""
        if not self.is_text:
            return np.zeros(len(self.raw), bool)
        return np.isnan(self.parsed.values) & as_mask(self.present.is_valid())

    def numbers(self, remedy: str = "") -> Floats:
        if (stray := self.stray).any():
            raise self.refuse(
                stray,
                f"is not a number. Correct it, or add it to missing_values if it means missing."
                f"{remedy}",
            )
        values = self.parsed.values
        self._check_ambiguity()
        declared = np.isin(values, self._numeric_codes)
        self._count_declared(declared)
        values = np.where(declared, np.nan, values)
        if (infinite := np.isinf(values)).any():
            raise self.refuse(infinite, "is infinite. Correct it, or add it to missing_values.")
        if self.parsed.unit:
            self.note(f"the {self.parsed.unit} sign was dropped from every number.")
        return values

    def _as_text(self) -> pa.ChunkedArray:
        raw = self.raw
        if pa.types.is_floating(raw.type):
            values = as_floats(raw)
            whole = (np.abs(values) < 2**63) & (values == np.round(values))
            integers = pa.array(np.where(whole, values, 0).astype(np.int64)).cast(TEXT)
            return without(pc.if_else(whole, integers, raw.cast(TEXT)), np.isnan(values))
        if pa.types.is_boolean(raw.type):
            return pc.utf8_capitalize(raw.cast(TEXT))
        try:
            return raw.cast(TEXT)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise InputError(
                f'{self.part.where}: column "{self.name}" holds {raw.type}, which is neither '
                "numbers nor labels. Convert it, or leave it out."
            ) from None

    @cached_property
    def _numeric_codes(self) -> Floats:
        values = parse_numbers(pa.chunked_array([list(self.codes)], TEXT), ".", None).values
        return values[~np.isnan(values)]

    def _count_declared(self, declared: Mask) -> None:
        if declared.any():
            self.note(f"{declared.sum():,} values are in missing_values and count as missing.")

    def _check_ambiguity(self) -> None:
        ambiguous = self.parsed.ambiguous
        if ambiguous.any() and self.part.delimiter == ",":
            # Where commas separate fields the point is the decimal mark, unless every value has
            # a comma and three digits, as a spreadsheet set to three decimal places gives.
            commas = matches(self.present, ",")
            if (commas != ~np.isnan(self.parsed.values)).any():
                if commas.any():
                    self.note("commas were read as thousands. Set decimal if that is wrong.")
                return
        if ambiguous.any():
            raise self.refuse(
                ambiguous,
                'could be a decimal or a number of thousands. Set decimal to "." or ",".',
            )

    def _without_r_missing(self, text: pa.ChunkedArray) -> pa.ChunkedArray:
        """A bare NA is R's missing value where the other labels are all numbers or all quoted."""
        spelt = among(text, ["NA"])
        if not spelt.any():
            return text
        others = as_mask(text.is_valid()) & ~spelt
        quoted = self.part.quoted(self.name) if self.part.quoted else np.zeros(len(text), bool)
        bare = spelt & ~quoted
        if not bare.any():
            return text
        if quoted[others].all() or matches(text, r"^-?\d+([.,]\d+)?(e\+\d+)?$")[others].all():
            self.note(f"NA was read as missing in {bare.sum():,} rows.")
            return without(text, bare)
        self.note(
            f"NA was kept as a label in {bare.sum():,} rows. Add it to missing_values if it "
            "means missing."
        )
        return text


def among(text: pa.ChunkedArray, values: Sequence[str]) -> Mask:
    if not values:
        return np.zeros(len(text), bool)
    return as_mask(pc.is_in(text, pa.array(values, TEXT)))


def without(text: pa.ChunkedArray, rows: Mask) -> pa.ChunkedArray:
    return pc.if_else(rows, None, text) if rows.any() else text
