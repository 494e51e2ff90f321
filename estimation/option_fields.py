"""The one definition of the estimator's options, for Python, study files, flags and forms."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    FiniteFloat,
    field_validator,
    model_validator,
)

LEVEL_PREFIX = "level:"  # names a level that is called "mean" or looks like a number


class Bands(BaseModel):
    """The categories that levels are sorted into, from the lowest to the highest."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    on: Literal["effect", "percentile", "index"] = Field(
        description="The effect, its percentile from 0 to 100, or unshrunk over its std_error."
    )
    cuts: list[FiniteFloat] = Field(
        min_length=1, description="Where each band but the first starts."
    )
    labels: list[Annotated[str, Field(min_length=1)]] = Field(description="One more than the cuts.")

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if len(set(self.labels)) != len(self.labels) or len(self.labels) != len(self.cuts) + 1:
            raise ValueError("bands needs one more label than cuts, and no label twice.")
        if self.cuts != sorted(set(self.cuts)):
            raise ValueError("The cuts of bands must rise.")
        if self.on == "percentile" and not 0 < self.cuts[0] <= self.cuts[-1] < 100:
            raise ValueError("The cuts of a percentile lie between 0 and 100.")
        return self


class OptionFields(BaseModel):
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
        default=None,
        description="Levels: balancing or propensity. Vectors: balancing, residual or ratio.",
    )
    outcome_model: Any = Field(
        default="boosting",
        description="The outcome model: boosting (smooth terms, and trees if they help) or linear.",
    )
    propensity_model: Any = Field(default="logistic", description="The treatment model: logistic.")
    baseline: FiniteFloat | str | None = Field(
        default=None,
        description="Effects are from this: median, mean, parent, similar, a number or a level.",
    )
    estimand: Literal["direct", "indirect"] = Field(
        default="direct", description="The effect on everyone, or on those who have the treatment."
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
    second_cluster: str | None = Field(
        default=None, description="Rows that share either this or cluster may be correlated."
    )
    sample_weight: str | None = Field(default=None, description="A column of sampling weights.")
    measurement_error: dict[str, Annotated[FiniteFloat, Field(ge=0)] | str] = Field(
        default={}, description="A covariate's standard error of measurement: a column or a number."
    )
    reliability: dict[str, Annotated[FiniteFloat, Field(gt=0, le=1)]] = Field(
        default={}, description="The share of a covariate's variance that is not measurement error."
    )
    period: str | None = Field(
        default=None, description="A column such as the year. Levels get a row for each."
    )
    exposure: str | None = Field(
        default=None, description="A column of time at risk, over which the outcome counts events."
    )
    trials: str | None = Field(
        default=None, description="A column of trials, of which the outcome counts the successes."
    )
    duration: str | None = Field(
        default=None, description="A column of follow-up, ended by the event if the outcome is 1."
    )
    horizon: Annotated[FiniteFloat, Field(gt=0)] | None = Field(
        default=None, description="With duration: effects are on the risk by this time."
    )
    entry: Annotated[FiniteFloat, Field(ge=0)] | str | None = Field(
        default=None,
        description="With duration: a row is at risk only after this time, a column or a number.",
    )
    competing: str | None = Field(
        default=None,
        description="With duration: 1 if it ended in an event that rules the outcome out.",
    )
    overdispersion: bool = Field(
        default=True, description="With false, counts are Poisson and trials binomial."
    )
    scale: Literal["difference", "log"] = Field(
        default="difference", description="Effects as differences, or as logs of ratios of means."
    )
    control_outcome: str | None = Field(
        default=None, description="An outcome that the treatment cannot have caused, to show bias."
    )
    subgroups: list[str] = Field(
        default=[], description="Columns of kinds of people, on each of which a level is rated too."
    )
    composite: str | None = Field(
        default=None, description="A column of by, over whose groups each level gets one figure."
    )
    composite_weights: dict[str, Annotated[FiniteFloat, Field(ge=0)]] = Field(
        default={}, description="VALUE=its weight in the composite. Default: by rows."
    )
    person_id: str | None = Field(
        default=None, description="The column that names one person in several groups or rows."
    )
    bands: Bands | None = Field(default=None, description="Sorts levels: on, cuts and labels.")
    flag_by: Literal["q_value", "p_value"] = Field(
        default="q_value", description="A level is flagged where this column is under alpha."
    )
    alpha: float = Field(
        default=0.05, gt=0, lt=1, description="The threshold for a flag. Intervals stay at 95%."
    )
    accept: list[str] = Field(
        default=[], description="Findings about the records to go on past, by their names."
    )
    folds: int = Field(default=5, ge=2, le=100, description="Folds for fitting and tuning.")
    seed: int = Field(
        default=0,
        ge=0,
        lt=2**31,
        description="Seeds any trees, your own models, and the paper's split.",
    )

    @property
    def treatment_columns(self) -> list[str]:
        """The columns of the treatment, as a list."""
        return [self.treatment] if isinstance(self.treatment, str) else self.treatment

    @property
    def is_vector(self) -> bool:
        """Whether the treatment is a vector of components, rather than one of many levels."""
        return self.chosen_kind == "vector"

    @property
    def level_columns(self) -> list[str]:
        """The columns that name a row's level. A vector treatment has none."""
        return [] if self.is_vector else self.treatment_columns

    @property
    def component_columns(self) -> list[str]:
        """The columns of a vector treatment. A treatment with levels has none."""
        return self.treatment_columns if self.is_vector else []

    @property
    def size_column(self) -> str | None:
        """The column of trials or of exposure, if the outcome counts events out of one."""
        return self.trials or self.exposure

    @property
    def cluster_columns(self) -> list[str]:
        """The columns that together name the first way of clustering."""
        return [self.cluster] if isinstance(self.cluster, str) else self.cluster or []

    @property
    def all_cluster_columns(self) -> list[str]:
        """The columns of both ways of clustering."""
        second = [] if self.second_cluster is None else [self.second_cluster]
        return [*self.cluster_columns, *second]

    @property
    def quantity_columns(self) -> list[str]:
        """The columns that must hold numbers."""
        errors = [each for each in self.measurement_error.values() if isinstance(each, str)]
        control = [] if self.control_outcome is None else [self.control_outcome]
        return [self.outcome, *self._sizes, *errors, *control]

    @property
    def _sizes(self) -> list[str]:
        named = (self.sample_weight, self.exposure, self.trials, self.duration, self.competing)
        return [name for name in (*named, self.entry) if isinstance(name, str)]

    @property
    def noisy_covariates(self) -> list[str]:
        """The covariates that have a measurement error or a reliability."""
        return [*self.measurement_error, *self.reliability]

    @property
    def needed_columns(self) -> list[str]:
        """The columns without which a row cannot be used."""
        period = [] if self.period is None else [self.period]
        return [
            self.outcome,
            *self.treatment_columns,
            *self.all_cluster_columns,
            *self._sizes,
            *period,
        ]

    @property
    def identity_columns(self) -> list[str]:
        """The columns that tell a composite who is who: the person's id, or else the cluster."""
        if self.composite is None:
            return []
        return self.cluster_columns if self.person_id is None else [self.person_id]

    @property
    def columns(self) -> list[str]:
        """The columns that the estimator reads."""
        described = [*self.subgroups, *filter(None, [self.person_id])]
        return list(dict.fromkeys([*self.fitted_columns, *described]))

    @property
    def fitted_columns(self) -> list[str]:
        """The columns on which the levels' own figures depend."""
        roles = [self.outcome, *self.treatment_columns, *self.covariates]
        others = [*self.needed_columns, *self.shrinkage_columns, *self.quantity_columns]
        return list(dict.fromkeys([*roles, *others]))

    @property
    def shrinkage_columns(self) -> list[str]:
        """The columns that say where a level is expected to lie: its covariates and its parent."""
        return [*self.level_covariates, *([] if self.parent is None else [self.parent])]

    @property
    def fewest_units(self) -> int:
        """The fewest rows or clusters: one for each fold, and two on each side of a comparison."""
        return max(self.folds, 4)

    @property
    def from_parent(self) -> bool:
        """Whether each level is measured from its parent.

        Without `parent`, a baseline of "parent" can only be a level of that name.
        """
        return self.baseline == "parent" and self.parent is not None

    @property
    def from_similar(self) -> bool:
        """Whether each level is measured from what its level covariates predict."""
        return self.baseline == "similar" and bool(self.level_covariates)

    @property
    def chosen_kind(self) -> str:
        """The kind of treatment: by default, levels for one column and a vector for several."""
        return self.kind or ("levels" if isinstance(self.treatment, str) else "vector")

    @property
    def chosen_weighting(self) -> str:
        """The weighting: as given, or else the default for the kind, protocol and models."""
        paper = self.protocol == "paper"
        if self.weighting:
            return self.weighting
        if self.is_vector:
            return "ratio" if paper or self.score != "dr" else "balancing"
        own_model = not isinstance(self.propensity_model, str)
        return "propensity" if paper or own_model or self.estimand == "indirect" else "balancing"

    @property
    def chosen_baseline(self) -> float | str:
        """The baseline: as given, or else the default for the kind and the estimand."""
        if self.baseline is not None:
            return self.baseline
        if self.is_vector:
            return "estimated"
        return 0.0 if self.estimand == "indirect" else "median"

    def baseline_level(self, labels: list[str]) -> int | None:
        """Give the position among `labels` of the level that `baseline` names, if it is there."""
        if (
            not isinstance(self.baseline, str)
            or self.baseline in ("median", "mean")
            or self.from_parent
            or self.from_similar
        ):
            return None
        label = (
            self.baseline if self.baseline in labels else self.baseline.removeprefix(LEVEL_PREFIX)
        )
        return labels.index(label) if label in labels else None

    @field_validator("covariates", "level_covariates", "subgroups", "accept", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else [] if value is None else value
