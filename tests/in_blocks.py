"""A frame that gives its rows a few at a time, and only the columns that are asked for."""

from dataclasses import dataclass

import pandas as pd


@dataclass
class InBlocks:
    frame: pd.DataFrame
    size: int

    @property
    def dtypes(self):
        return self.frame.dtypes

    def __len__(self):
        return len(self.frame)

    def __getitem__(self, rows):
        return InBlocks(self.frame[rows], self.size)

    def blocks(self, names):
        for start in range(0, max(len(self), 1), self.size):
            yield self.frame[list(dict.fromkeys(names))][start : start + self.size]
