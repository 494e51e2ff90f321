"""The value psi_0 that levels' effects are measured from, and what its own error adds.

Unless it is a given number, it is locally a weighted mean of the levels, sum_b pull_b estimate_b.
Then the variance of an effect is

    (1 - pull_a)^2 variance_a + sum_{b != a} pull_b^2 variance_b + |loadings_a - pull'loadings|^2
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from manyarms.estimation.data.level_covariates import LevelCovariates
from manyarms.estimation.data.sample import Followed
from manyarms.estimation.errors import InputError, did_you_mean, public
from manyarms.estimation.families.sampling import Errors, MeanErrors
from manyarms.estimation.inference.follow_up import BoundedErrors
from manyarms.estimation.inference.missing import SelectedErrors, SelectionBounds
from manyarms.estimation.inference.overdispersion import OverdispersedErrors, Overdispersion
from manyarms.estimation.inference.shared import Reference, SharedError
from manyarms.estimation.inference.sums import Baselines
from manyarms.estimation.numerics.arrays import Floats
from manyarms.estimation.option_fields import LEVEL_PREFIX
from manyarms.estimation.options import Options

MOST_LEVERAGE = 0.99  # beyond it, a level all but decides its own prediction
EVEN_PULL = 0.001  # shared by all levels, so that the median's own level has others to differ from


@dataclass(frozen=True)
class Baseline:
    """The baseline of each level, and what its own error does to the level's variance.

    var(estimate - value) = scale var(estimate) + added + |loadings|^2.
    """

    value: Floats  # (k,) the same for all, unless each is measured from its parent
    scale: Floats  # (k,)
    added: Floats  # (k,) from the other levels' noise
    loadings: Floats  # (k, r) on the errors of the outcome model
    matrices: Baselines | None = None  # for sums of the effects; None if it has no error
    overdispersion: Overdispersion | None = None  # if a flag means unusual among the levels
    followed: Followed | None = None  # if some levels' follow-up ends early
    selection: SelectionBounds | None = None  # if some levels lack far too many outcomes

    def difference(self, means: MeanErrors) -> MeanErrors:
        """Give the sampling distributions of the levels' means less the baseline."""
        return means.less(self.value, self.scale, self.added + (self.loadings**2).sum(axis=1))

    def effects(self, means: MeanErrors) -> Errors:
        """Give the sampling distribution of each level's `unshrunk`, widened by any bounds."""
        errors = self.difference(means)
        if (selection := self.selection) is not None:
            plain = replace(self, selection=None)
            explained = np.clip(errors.effect, -selection.above, selection.below)
            nearest = replace(plain, value=self.value + explained).effects(means)
            return SelectedErrors(plain.effects(means), selection, nearest)
        if self.followed is not None:
            return BoundedErrors(errors, self.followed)
        return OverdispersedErrors(errors, self.overdispersion) if self.overdispersion else errors


def find_baseline(
    options: Options,
    labels: list[str],
    share: Floats,
    means: MeanErrors,
    shared: SharedError,
    known: LevelCovariates | None = None,
) -> Baseline:
    """Find the baseline that the options name, from the levels' `means` and their `share`s."""
    choice, k, parent = options.chosen_baseline, len(share), known.parent if known else None
    if known and options.from_similar:
        return _similar(known.values, share, means, shared)
    if not isinstance(choice, str):
        return Baseline(np.full(k, choice), np.ones(k), np.zeros(k), shared.loadings)
    if choice == "median":
        value = np.full(k, means.median(share))
        # The median follows the levels that lie within their own error of it.
        reach = means.variance + (shared.against(Reference.of(share)) ** 2).sum(axis=1)
        closeness = np.log(share / np.sqrt(reach)) - (means.effect - value) ** 2 / (2 * reach)
        pull = np.exp(closeness - closeness.max())
        reference = Reference.of(pull / pull.sum() + EVEN_PULL / k)
        # A level that stands out is not the median, so each is measured against the others.
        stretch = 1 / np.maximum(1 - reference.pull, 1e-4)
    else:
        pull = share if choice == "mean" or options.from_parent else _one_level(options, labels)
        reference = Reference.of(pull, parent if options.from_parent else None)
        value, stretch = reference.mean(means.effect), np.ones(k)
    pairing = shared.pairing(reference) * stretch**2
    return Baseline(
        value=value,
        scale=pairing * (1 - reference.pull) ** 2,
        added=pairing * reference.noise_of_others(means.variance),
        loadings=stretch[:, None] * shared.against(reference),
        matrices=Baselines(*reference.as_matrices()),
    )


def _similar(covariates: Floats, share: Floats, means: MeanErrors, shared: SharedError) -> Baseline:
    """Measure each level from what least squares on the other levels predicts for it.

    Levels count by their rows, but none for more than the middle one, since true effects differ
    too.
    """
    design = np.column_stack([np.ones(len(share)), covariates])
    order = np.argsort(share)
    weight = np.minimum(share, share[order][np.searchsorted(share[order].cumsum(), 0.5)])
    pull = np.linalg.pinv((design.T * weight) @ design, hermitian=True) @ (design.T * weight)
    own = np.vecdot(design, pull.T)
    if own.max() > MOST_LEVERAGE:
        raise InputError(
            'baseline "similar" needs more levels, or fewer level_covariates: some level has no '
            "others like it."
        )
    stretch, everyone = 1 / (1 - own), Reference.of(share)
    noise = np.vecdot(design @ ((pull * means.variance) @ pull.T), design)
    return Baseline(
        value=stretch * (design @ (pull @ means.effect) - own * means.effect),
        scale=shared.pairing(everyone),
        added=shared.pairing(everyone)
        * stretch**2
        * np.maximum(noise - own**2 * means.variance, 0),
        loadings=stretch[:, None] * (shared.loadings - design @ (pull @ shared.loadings)),
        matrices=Baselines(csr_array(pull), csr_array(design)),
    )


def _one_level(options: Options, labels: list[str]) -> Floats:
    if (position := options.baseline_level(labels)) is None:
        label = str(options.baseline).removeprefix(LEVEL_PREFIX)
        if options.baseline == "parent":
            raise InputError('baseline "parent" needs the option parent, which names a column.')
        if options.baseline == "similar":
            raise InputError('baseline "similar" needs level_covariates, which say what is alike.')
        raise InputError(
            'The baseline "{}" is not median, mean, a number or a level with usable rows.{}',
            public(label),
            did_you_mean(label, [*labels[:50000], "median", "mean"]),
        )
    return (np.arange(len(labels)) == position).astype(float)
