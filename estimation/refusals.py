"""Combinations of options that make no sense. Each is refused by name, and never ignored."""

from collections.abc import Iterator, Sequence

from manyarms.estimation.errors import did_you_mean
from manyarms.estimation.option_fields import OptionFields
from manyarms.estimation.screening.policy import STOPS

# The models that can be asked for by name, and the method that a user's own must have.
NAMED_MODELS = {"outcome_model": ("boosting", "linear"), "propensity_model": ("logistic",)}
NEEDED_METHOD = {"outcome_model": "predict", "propensity_model": "predict_proba"}
OUTCOME_OPTIONS = ("exposure", "trials", "duration")


def problems(options: OptionFields) -> Iterator[str]:
    """Yield a sentence for each way in which the options make no sense."""
    for check in (_model_problems, _column_problems, _outcome_problems, _noise_problems, _clashes):
        yield from check(options)
    for name in options.accept:
        if name not in STOPS:
            yield f'accept names "{name}", which is not a finding.{did_you_mean(name, STOPS)}'


def group_problems(options: OptionFields, by: Sequence[str]) -> Iterator[str]:
    """Yield a sentence for each way in which the groups of `by` clash with the options."""
    if options.composite is not None and options.composite not in by:
        yield f'composite names "{options.composite}", which must also be in by.'
    if options.composite is not None and not options.identity_columns:
        yield (
            "composite needs to know who is in several groups. Give person_id, or a key or a "
            "cluster that says so."
        )
    for name in by:
        if name in options.subgroups:
            yield f'"{name}" is in subgroups, so it cannot be in by.'
        if name in (options.outcome, *options.treatment_columns):
            yield f'"{name}" is the outcome or a treatment, so it cannot be in by.'
        if name == options.period:
            yield f'"{name}" is the period, so it cannot be in by.'
        if by.count(name) > 1:
            yield f'"{name}" is in by twice. Remove one.'


def _model_problems(options: OptionFields) -> Iterator[str]:
    for option, names in NAMED_MODELS.items():
        model, method = getattr(options, option), NEEDED_METHOD[option]
        usable = hasattr(model, "fit") and hasattr(model, method)
        if not (model in names if isinstance(model, str) else usable):
            yield (
                f"{option} must be {' or '.join(names)} or, from Python, a scikit-learn "
                f"estimator with fit and {method}."
            )


def _column_problems(options: OptionFields) -> Iterator[str]:
    if not options.treatment_columns:
        yield "treatment names no column."
    roles: dict[str, str] = {}
    for role, names in [
        ("the outcome", [options.outcome]),
        ("a treatment", options.treatment_columns),
        ("a covariate", options.covariates),
    ]:
        for name in names:
            if name in roles:
                yield f'Column "{name}" is given as {roles[name]} and as {role}. Remove one.'
            roles[name] = role
    if options.outcome in (*options.all_cluster_columns, options.sample_weight):
        yield f'The outcome "{options.outcome}" cannot also be the cluster or the sample weight.'
    if options.second_cluster is not None and not options.cluster_columns:
        yield "second_cluster needs cluster, which names the first."
    if options.second_cluster is not None and [options.second_cluster] == options.cluster_columns:
        yield f'"{options.second_cluster}" is both cluster and second_cluster. Remove one.'
    for name in options.shrinkage_columns:
        if name == options.outcome or [name] == options.treatment_columns:
            yield f'"{name}" is {roles[name]}, so it cannot be a level covariate or the parent.'
        if options.shrinkage_columns.count(name) > 1:
            yield f'"{name}" is given twice among level_covariates and parent. Remove one.'
    for name in options.subgroups:
        if name in (options.outcome, options.period, *options.treatment_columns):
            yield f'"{name}" is the outcome, the period or a treatment, so it cannot be a subgroup.'
        if options.subgroups.count(name) > 1:
            yield f'"{name}" is in subgroups twice. Remove one.'
    if options.composite_weights and options.composite is None:
        yield "composite_weights needs composite, which names the column that they are values of."
    patterns = any("*" in name for name in options.treatment_columns)  # checked once expanded
    for name in options.reference:
        if name not in options.treatment_columns and not patterns:
            hint = did_you_mean(name, options.treatment_columns)
            yield f'reference names "{name}", which is not a treatment column.{hint}'


def _clashes(options: OptionFields) -> Iterator[str]:
    vector, weighting = options.is_vector, options.chosen_weighting
    indirect = options.estimand == "indirect"
    if options.sparsity is not None and options.method not in ("lasso", "subset"):
        yield "sparsity needs method lasso (it bounds the L1 norm) or subset (the count)."
    if options.method == "subset" and options.sparsity is not None and options.sparsity % 1:
        yield "With method subset, sparsity is a count and must be a whole number."
    if weighting in (("propensity",) if vector else ("residual", "ratio")):
        yield f"weighting {weighting} does not apply to a treatment of kind {options.chosen_kind}."
    if weighting == "balancing" and not vector and not isinstance(options.propensity_model, str):
        yield "weighting balancing uses no propensity_model. Choose weighting propensity."
    if vector and weighting != "ratio" and options.score != "dr":
        yield f"score {options.score} needs weighting ratio; {weighting} has only the dr score."
    needed = "balancing" if vector else "propensity"
    if indirect and (options.score != "dr" or weighting != needed):
        yield f"estimand indirect has one score: dr, with weighting {needed}."
    if options.reference and not vector:
        yield "reference is for vectors. To compare levels with one of them, set baseline."
    shrinkage = [
        (bool(options.level_covariates), "level_covariates"),
        (options.parent is not None, "parent"),
    ]
    tables = [(bool(getattr(options, x)), x) for x in ("subgroups", "composite", "bands")]
    level_label = isinstance(options.baseline, str) and options.baseline not in ("median", "mean")
    for given, name in [
        (options.method == "bayes", "method bayes"),
        (options.level_weights != "rows", "level_weights"),
        *shrinkage,
        *tables,
        (options.period is not None, "period"),
        (level_label, "A level as the baseline"),
    ]:
        if given and vector:
            yield f"{name} is for a treatment with levels, not a vector."
    for given, name in [
        (weighting in ("balancing", "residual"), f"weighting {weighting}"),
        (options.method == "bayes", "method bayes"),
        (indirect, "estimand indirect"),
        (bool(options.cluster_columns), "cluster"),
        (options.sample_weight is not None, "sample_weight"),
        (options.folds != 5, "folds"),
        (options.scale == "log", "scale log"),
        *((bool(getattr(options, name)), name) for name in ("measurement_error", "reliability")),
        *((getattr(options, name) is not None, name) for name in (*OUTCOME_OPTIONS, "period")),
        (options.control_outcome is not None, "control_outcome"),
        *shrinkage,
        *tables,
    ]:
        if given and options.protocol == "paper":
            yield f"protocol paper runs the estimator as printed, which has no {name}."
    is_ignored = options.level_covariates and not options.from_similar
    if is_ignored and options.method not in ("auto", "bayes"):
        yield f"level_covariates needs method bayes; method {options.method} would ignore it."


def _outcome_problems(options: OptionFields) -> Iterator[str]:
    given = [name for name in OUTCOME_OPTIONS if getattr(options, name) is not None]
    if len(given) > 1:
        yield f"{' and '.join(given)} are different types of outcome. Give one of them."
    if (options.duration is None) != (options.horizon is None):
        yield "duration and horizon go together. Give both."
    if options.competing is not None and options.duration is None:
        yield "competing needs duration and horizon: it says how the follow-up ended."
    if options.entry is not None and options.duration is None:
        yield "entry needs duration and horizon: it says when the follow-up began."
    if isinstance(options.entry, float) and options.entry >= (options.horizon or float("inf")):
        yield "entry must come before the horizon. Both are counted from the same day 0."
    if options.entry is not None and options.entry in (options.duration, options.competing):
        yield f'The entry "{options.entry}" can have no other role in the outcome.'
    if options.entry in options.covariates:
        yield (
            f'The entry "{options.entry}" cannot be a covariate, since nobody who enters late can '
            "show what happens early."
        )
    if options.competing is not None and options.competing in (
        *options.covariates,
        options.duration,
    ):
        yield f'The competing event "{options.competing}" can have no other role.'
    if not options.overdispersion and options.exposure is None and options.trials is None:
        yield "overdispersion is for counts and trials. Give exposure or trials, or remove it."
    if not options.overdispersion and options.is_vector:
        yield "overdispersion false is for levels. A vector's errors come from its residuals."
    for name in (*given, "entry", "competing", "period", "control_outcome"):
        column = getattr(options, name)
        if column in (options.outcome, *options.treatment_columns):
            yield f'"{column}" is the outcome or a treatment, so it cannot also be {name}.'
    if options.duration is not None and options.duration in options.covariates:
        yield f'The duration "{options.duration}" is part of the outcome, not a covariate.'
    if options.scale == "log" and options.is_vector:
        if options.chosen_weighting == "ratio":
            yield "For a vector, scale log has one score: dr, with weighting balancing or residual."
        if isinstance(options.baseline, float):
            yield "For a vector, scale log estimates the baseline. Remove baseline."


def _noise_problems(options: OptionFields) -> Iterator[str]:
    patterns = any("*" in name for name in options.covariates)  # checked once expanded
    for name in options.noisy_covariates:
        if name not in options.covariates and not patterns:
            hint = did_you_mean(name, options.covariates)
            yield f'measurement_error and reliability are for covariates; "{name}" is none.{hint}'
        if options.noisy_covariates.count(name) > 1:
            yield f'"{name}" has both a measurement_error and a reliability. Give one.'
    for error in options.measurement_error.values():
        if error in (options.outcome, *options.noisy_covariates):
            yield f'"{error}" is a score, so it cannot also be a measurement_error.'
    if options.noisy_covariates and options.score == "ipw":
        yield "measurement_error and reliability correct the outcome model; score ipw has none."
