"""The one definition of the estimator's options, for Python, study files, flags and forms."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    FiniteFloat,
    ValidationError,
    field_validator,
    model_validator,
)

from manyarms.estimation.errors import InputError, did_you_mean

Model = TypeVar("Model", bound=BaseModel)

# The models that can be asked for by name, and the method that a user's own must have.
NAMED_MODELS = {"outcome_model": ("boosting", "linear"), "propensity_model": ("logistic",)}
NEEDED_METHOD = {"outcome_model": "predict", "propensity_model": "predict_proba"}
LEVEL_PREFIX = "level:"  # names a level that is called "mean" or looks like a number


class Options(BaseModel):
    """What to estimate and how. `None` stands for the default of the treatment's kind."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    outcome: str = Field(description="The column to explain: numbers, or 0/1.")
    treatment: str | list[str] = Field(
        description="One column with many levels, or several columns that form a vector."
    )
    covariates: list[str] = Field(default=[], description="Columns to adjust for.")
    kind: Literal["levels", "vector"] | None = Field(
        default=None, description="With several columns, levels makes them one compound label."
    )
    reference: dict[str, str | bool | int | float] = Field(
        default={}, description="For a vector: the category that a column is compared with."
    )
    method: Literal["auto", "lasso", "subset", "bayes", "none"] = Field(
        default="auto", description="The fit reported as the effect; auto is bayes for levels."
    )
    sparsity: Annotated[FiniteFloat, Field(ge=0)] | None = Field(
        default=None, description="The L1 norm (lasso) or count (subset) allowed; else tuned."
    )
    score: Literal["dr", "ipw", "plugin"] = Field(
        default="dr", description="The pseudo-outcome: doubly robust, weights only or model only."
    )
    weighting: Literal["balancing", "propensity", "residual", "ratio"] | None = Field(
        default=None, description="Levels: balancing or propensity. Vectors: residual or ratio."
    )
    outcome_model: Any = Field(default="boosting", description="The outcome regression.")
    propensity_model: Any = Field(default="logistic", description="The treatment model.")
    baseline: FiniteFloat | str | None = Field(
        default=None,
        description="What effects are measured from: median, mean, parent, number or level.",
    )
    estimand: Literal["direct", "indirect"] = Field(
        default="direct", description="Each level on everyone, or on its own people."
    )
    protocol: Literal["crossfit", "paper"] = Field(
        default="crossfit", description="Cross-fitting, or the paper's three-way split as printed."
    )
    level_weights: Literal["rows", "equal"] | dict[str, Annotated[FiniteFloat, Field(gt=0)]] = (
        Field(default="rows", description="How much each level counts in the risk.")
    )
    level_covariates: list[str] = Field(
        default=[], description="Columns that predict a level's effect, such as its sector."
    )
    parent: str | None = Field(
        default=None, description="What levels belong to, such as a teacher's school."
    )
    cluster: str | list[str] | None = Field(
        default=None, description="Rows that share this column, or all of these, may be correlated."
    )
    sample_weight: str | None = Field(default=None, description="A column of sampling weights.")
    folds: int = Field(default=5, ge=2, le=100, description="Folds for fitting and tuning.")
    seed: int = Field(default=0, ge=0, lt=2**31, description="Seeds every random choice.")

    @property
    def treatment_columns(self) -> list[str]:
        return [self.treatment] if isinstance(self.treatment, str) else self.treatment

    @property
    def cluster_columns(self) -> list[str]:
        return [self.cluster] if isinstance(self.cluster, str) else self.cluster or []

    @property
    def quantity_columns(self) -> list[str]:
        """The columns that must hold numbers."""
        return [name for name in (self.outcome, self.sample_weight) if name is not None]

    @property
    def needed_columns(self) -> list[str]:
        """The columns without which a row cannot be used."""
        weight = [] if self.sample_weight is None else [self.sample_weight]
        return [self.outcome, *self.treatment_columns, *self.cluster_columns, *weight]

    @property
    def columns(self) -> list[str]:
        """Every column that the estimator reads."""
        roles = [self.outcome, *self.treatment_columns, *self.covariates]
        return list(dict.fromkeys([*roles, *self.needed_columns, *self.pooling_columns]))

    @property
    def pooling_columns(self) -> list[str]:
        return [*self.level_covariates, *([] if self.parent is None else [self.parent])]

    @property
    def from_parent(self) -> bool:
        """Without `parent`, a baseline of "parent" can only be a level of that name."""
        return self.baseline == "parent" and self.parent is not None

    @property
    def chosen_kind(self) -> str:
        return self.kind or ("levels" if isinstance(self.treatment, str) else "vector")

    @property
    def chosen_weighting(self) -> str:
        printed = self.protocol == "paper"
        if self.weighting:
            return self.weighting
        if self.chosen_kind == "vector":
            return "ratio" if printed or self.score != "dr" else "residual"
        own_model = not isinstance(self.propensity_model, str)
        return "propensity" if printed or own_model or self.estimand == "indirect" else "balancing"

    @property
    def chosen_baseline(self) -> float | str:
        if self.baseline is not None:
            return self.baseline
        if self.chosen_kind == "vector":
            return "estimated"
        return 0.0 if self.estimand == "indirect" else "median"

    def baseline_level(self, labels: list[str]) -> int | None:
        """The position among `labels` of the level that `baseline` names, if it is there."""
        if (
            not isinstance(self.baseline, str)
            or self.baseline in ("median", "mean")
            or self.from_parent
        ):
            return None
        label = (
            self.baseline if self.baseline in labels else self.baseline.removeprefix(LEVEL_PREFIX)
        )
        return labels.index(label) if label in labels else None

    @field_validator("covariates", "level_covariates", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else [] if value is None else value

    @model_validator(mode="after")
    def _make_sense(self) -> Self:
        for problem in (*self._model_problems(), *self._column_problems(), *self._clashes()):
            raise ValueError(problem)
        return self

    def _model_problems(self) -> Iterable[str]:
        for option, names in NAMED_MODELS.items():
            model, method = getattr(self, option), NEEDED_METHOD[option]
            usable = hasattr(model, "fit") and hasattr(model, method)
            if not (model in names if isinstance(model, str) else usable):
                yield (
                    f"{option} must be {' or '.join(names)} or, from Python, a scikit-learn "
                    f"estimator with fit and {method}."
                )

    def _column_problems(self) -> Iterable[str]:
        if not self.treatment_columns:
            yield "treatment names no column."
        roles: dict[str, str] = {}
        for role, names in [
            ("the outcome", [self.outcome]),
            ("a treatment", self.treatment_columns),
            ("a covariate", self.covariates),
        ]:
            for name in names:
                if name in roles:
                    yield f'Column "{name}" is given as {roles[name]} and as {role}. Remove one.'
                roles[name] = role
        if self.outcome in (*self.cluster_columns, self.sample_weight):
            yield f'The outcome "{self.outcome}" cannot also be the cluster or the sample weight.'
        for name in self.pooling_columns:
            if name == self.outcome or [name] == self.treatment_columns:
                yield f'"{name}" is {roles[name]}, so it cannot be a level covariate or the parent.'
            if self.pooling_columns.count(name) > 1:
                yield f'"{name}" is given twice among level_covariates and parent. Remove one.'
        patterns = any("*" in name for name in self.treatment_columns)  # checked once expanded
        for name in self.reference:
            if name not in self.treatment_columns and not patterns:
                hint = did_you_mean(name, self.treatment_columns)
                yield f'reference names "{name}", which is not a treatment column.{hint}'

    def _clashes(self) -> Iterable[str]:
        vector, weighting = self.chosen_kind == "vector", self.chosen_weighting
        indirect = self.estimand == "indirect"
        if self.sparsity is not None and self.method not in ("lasso", "subset"):
            yield "sparsity needs method lasso (it bounds the L1 norm) or subset (the count)."
        if self.method == "subset" and self.sparsity is not None and self.sparsity % 1:
            yield "With method subset, sparsity is a count and must be a whole number."
        if (weighting in ("residual", "ratio")) != vector:
            yield f"weighting {weighting} does not apply to a treatment of kind {self.chosen_kind}."
        if weighting == "balancing" and not isinstance(self.propensity_model, str):
            yield "weighting balancing uses no propensity_model. Choose weighting propensity."
        if weighting == "residual" and self.score != "dr":
            yield f"score {self.score} needs weighting ratio; residual has only the dr score."
        if indirect and (self.score != "dr" or weighting == "balancing"):
            yield "estimand indirect has one score: dr, with weighting propensity."
        if self.reference and not vector:
            yield "reference is for vectors. To compare levels with one of them, set baseline."
        pooling = [
            (bool(self.level_covariates), "level_covariates"),
            (self.parent is not None, "parent"),
        ]
        level_label = isinstance(self.baseline, str) and self.baseline not in ("median", "mean")
        for given, name in [
            (self.method == "bayes", "method bayes"),
            (indirect, "estimand indirect"),
            (self.level_weights != "rows", "level_weights"),
            *pooling,
            (level_label, "A level as the baseline"),
        ]:
            if given and vector:
                yield f"{name} is for a treatment with levels, not a vector."
        for given, name in [
            (weighting in ("balancing", "residual"), f"weighting {weighting}"),
            (self.method == "bayes", "method bayes"),
            (indirect, "estimand indirect"),
            (bool(self.cluster_columns), "cluster"),
            (self.sample_weight is not None, "sample_weight"),
            (self.folds != 5, "folds"),
            *pooling,
        ]:
            if given and self.protocol == "paper":
                yield f"protocol paper runs the estimator as printed, which has no {name}."
        for given, name in pooling[: 1 if self.from_parent else 2]:
            if given and self.method not in ("auto", "bayes"):
                yield f"{name} needs method bayes; method {self.method} would ignore it."


def validated(model: type[Model], values: dict[str, Any], keys: Iterable[str] = ()) -> Model:
    """Build `model`, or raise one plain InputError. `keys` adds nested names to suggest."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problems = error.errors()
    # A misspelt key also makes the right one "missing", so it is the better thing to report.
    problem = min(problems, key=lambda each: each["type"] != "extra_forbidden")
    known = [*model.model_fields, *keys]
    name = ".".join(str(part) for part in problem["loc"] if part in known)
    if problem["type"] == "extra_forbidden":
        name = str(problem["loc"][-1])
        raise InputError(f'"{name}" is not an option.{did_you_mean(name, known)}')
    if problem["type"] == "missing":
        raise InputError(f"{name} is required.")
    if problem["type"] == "value_error":
        raise InputError(problem["msg"].removeprefix("Value error, "))
    raise InputError(f"{name} cannot be {problem['input']!r}. {problem['msg']}.")
