"""The types of outcome. Each is one file, and the stages ask it rather than test what it is."""

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import as_numbers
from manyarms.estimation.options import Options
from manyarms.estimation.outcomes.amounts import Amounts
from manyarms.estimation.outcomes.binary import Binary
from manyarms.estimation.outcomes.counts import Counted
from manyarms.estimation.outcomes.plain import Plain
from manyarms.estimation.outcomes.survival import Survival
from manyarms.estimation.outcomes.trials import Trials

BY_OPTION = {"exposure": Counted, "trials": Trials, "duration": Survival}


def outcome_type(frame: pd.DataFrame, options: Options) -> Plain:
    for option, kind in BY_OPTION.items():
        if getattr(options, option) is not None:
            return kind(options)
    values = as_numbers(frame[options.outcome], "outcome")
    if ((values == 0) | (values == 1) | np.isnan(values)).all():
        return Binary(options)
    return Amounts(options) if options.scale == "log" else Plain(options)
