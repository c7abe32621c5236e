"""One column of a table before it has a type."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

TEXT = "T"  # numpy's variable-width strings
COULD_BE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


@dataclass(frozen=True, eq=False)
class Cells:
    """Row `i` holds `texts[codes[i]]`, so that millions of rows cost little and a repeated text is parsed once."""

    codes: np.ndarray
    texts: np.ndarray

    @classmethod
    def from_texts(cls, texts: Sequence[str] | np.ndarray) -> "Cells":
        codes, distinct = pd.factorize(np.asarray(texts, dtype=object))
        return cls(codes.astype(np.int32), np.strings.strip(distinct.astype(TEXT)))

    @classmethod
    def from_values(cls, values: pd.Series) -> "Cells":
        # Mixed values that compare equal, such as 1 and True, have different texts.
        if values.dtype == object and pd.api.types.infer_dtype(values, skipna=False) != "string":
            return cls.from_texts([cell_text(value) for value in values])
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        return cls(codes.astype(np.int32), np.array([cell_text(value) for value in distinct], TEXT))

    @classmethod
    def join(cls, parts: Sequence["Cells"]) -> "Cells":
        starts = np.cumsum([0, *(len(part.texts) for part in parts)], dtype=np.int32)
        codes = np.concatenate([part.codes + start for part, start in zip(parts, starts, strict=False)])
        return cls(codes, np.concatenate([part.texts for part in parts]))

    @staticmethod
    def combine(columns: Sequence["Cells"]) -> tuple[np.ndarray, np.ndarray]:
        """A code for each row's combination of texts, and the first row that has each code."""
        codes = np.zeros(len(columns[0].codes), np.int64)
        for cells in columns:
            own, texts = cells.distinct()
            codes = pd.factorize(codes * len(texts) + own)[0]
        return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))

    def text(self, position: int) -> str:
        return str(self.texts[self.codes[position]])

    def filled(self) -> np.ndarray:
        return (self.texts != "")[self.codes]

    def select(self, keep: np.ndarray) -> "Cells":
        """The rows marked in `keep`, without the texts that only other rows hold."""
        codes = self.codes[keep]
        used = np.zeros(len(self.texts), bool)
        used[codes] = True
        return Cells((np.cumsum(used, dtype=np.int32) - 1)[codes], self.texts if used.all() else self.texts[used])

    def distinct(self) -> tuple[np.ndarray, list[str]]:
        """Codes and texts in which no text occurs twice."""
        merged, texts = pd.factorize(self.texts.astype(object))
        return merged.astype(np.int32)[self.codes], list(texts)


def cell_text(value: Any) -> str:
    """A typed value as text that can be read in one way only."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float | np.floating):
        text = "" if value != value else str(value).removesuffix(".0")
        return f"{text}0" if COULD_BE_THOUSANDS.fullmatch(text) else text
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, datetime.timedelta):
        minutes = round(value.total_seconds() / 60)
        return f"{minutes // 60:02}:{minutes % 60:02}"
    if isinstance(value, pd.Period):
        value = value.start_time
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value)
