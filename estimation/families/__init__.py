"""The families of outcome. Each is one file with its link, variance and test, and one line here.

The levels' weighted means come in, and their sampling distributions go out. Open `plain` first: the
other families inherit from it.
"""

from manyarms.estimation.families import amounts, binary, counts, plain, survival, trials
from manyarms.estimation.options import Options

# The first that applies is chosen.
FAMILIES: list[type[plain.Family]] = [
    counts.Counts,
    trials.Trials,
    survival.Survival,
    binary.Binary,
    amounts.Amounts,
    plain.Family,
]


def choose_family(outcome: plain.Outcome, options: Options) -> plain.Family:
    """Choose the first family that applies to the options and to the outcome's values."""
    families = (family(options) for family in FAMILIES)
    return next(family for family in families if family.applies(outcome))
