"""Every setting, with its type, range and default. docs/settings.md says what each does."""

from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, defstruct, field, structs

from parenkf.methods.option import Fraction, Option
from parenkf.methods.registry import OPTIONS, SQUARE_ROOT, Method, method_named

FORMAT_VERSION = 1
MOST_MEMBERS = 20_000
MOST_LEADS = 1000
MOST_MODES = 200
MOST_PARAMETERS = 1000
MOST_ITERATIONS = 1000
MOST_RULES = 1000
# The words in braces that a program's command and namelists may hold, beside the parameters
PLACEHOLDERS = (
    *("input", "output", "member", "start", "end", "hours", "steps", "ranks", "cycle", "seconds", "name", "folder"),
    *("hosts", "start_step", "end_step"),
)

_HUGE = 1e100
Positive = Annotated[float, Meta(gt=0, le=_HUGE)]
NotNegative = Annotated[float, Meta(ge=0, le=_HUGE)]
Finite = Annotated[float, Meta(ge=-_HUGE, le=_HUGE)]
Count = Annotated[int, Meta(ge=1, le=10**9)]
Whole = Annotated[int, Meta(ge=0)]
Share = Annotated[float, Meta(ge=0, le=1)]
SpreadRelaxation = Annotated[float, Meta(ge=0, le=2)]
Precision = Literal["float64", "float32"]


class Section(Struct, forbid_unknown_fields=True, frozen=True):
    """A table of a config. It cannot be changed, and takes no unknown key."""


class EnsembleSettings(Section, frozen=True):
    """The members' files and variables, and the states that come beside them."""

    files: list[str] = []
    variables: list[str] = []
    member_dimension: str | None = None
    auxiliary: list[str] = []
    parameters: list[str] = []
    logarithms: list[str] = []
    members: Annotated[int, Meta(ge=2, le=MOST_MEMBERS)] | None = None
    parameter_values: Path | None = None
    missing: list[Finite] | dict[str, Finite | list[Finite]] = []
    mask: list[str] | dict[str, str] = []
    wet_levels: list[str] | dict[str, str] = []
    standard_names: dict[str, str] = {}
    mixed_times: bool = False
    record: Literal["latest", "all"] | None = None
    background: Path | None = None
    static: list[str] = []
    static_weight: Positive | None = None
    recentre: Path | None = None
    memory_mb: Positive | None = None
    scratch: Path | None = None


class GridSettings(Section, frozen=True):
    """Coordinates that cannot be inferred."""

    file: str | list[str] | None = None
    lon: list[str] = []
    lat: list[str] = []
    x: list[str] = []
    y: list[str] = []
    radians: bool | None = None
    period: Annotated[list[NotNegative], Meta(max_length=2)] = []
    vertical_dimension: list[str] = []
    vertical: list[str] = []
    vertical_scale: Finite = 1.0
    vertical_units: str | None = None
    thickness: str | None = None
    time_dimension: str | None = None
    time_level_dimension: list[str] | None = None


class Retrieval(Section, frozen=True):
    """A type of observation that sees a `variable`'s whole column. The next four name variables of its files."""

    variable: str
    kernel: str | None = None
    prior: str | None = None
    pressure: str | None = None
    weights: str | None = None
    pressure_units: str | None = None
    molar_mass: Positive | None = None  # g/mol, for a model that has the gas by mass

    @property
    def parts(self) -> dict[str, str]:
        """The names that are given, by their role."""
        return {role: name for role in ("kernel", "prior", "pressure", "weights") if (name := getattr(self, role))}


class Bias(Section, frozen=True):
    """The terms of a type's bias: `constant`, or the name of a further column that it is proportional to."""

    sd: dict[str, Positive]
    start: dict[str, Finite] = {}


class ErrorProfile(Section, frozen=True):
    """A type's error at some levels. It is linear between them, and constant beyond."""

    levels: Annotated[list[Finite], Meta(min_length=1)]
    sd: list[Positive]
    level_units: str | None = None


class Winds(Section, frozen=True):
    """The two types that give a wind as its speed, and the direction from which it blows."""

    speed: str
    direction: str


Rule = dict[str, Any]  # by column: a value, a list of values, or a range with `from` and `to`
Rules = Annotated[list[Rule], Meta(max_length=MOST_RULES)]


class Observations(Section, frozen=True):
    """The observations' files, what each type observes, and how they are screened."""

    files: list[str] = []
    optional: list[str] = []
    variables: dict[str, str] = {}
    quantities: dict[str, str] = {}
    winds: Winds | None = None
    max_terrain_difference: Annotated[float, Meta(gt=0)] = 200.0
    mean_dynamic_topography: str | None = None
    operators: dict[str, Any] = {}
    proxies: dict[str, str] = {}
    height_slope: dict[str, Finite] = {}
    retrievals: dict[str, Retrieval] = {}
    min_qa_value: Share = 0.5
    biases: dict[str, Bias] = {}
    biases_from: Path | None = None
    precomputed: Path | None = None
    skip_unknown: bool = False
    columns: dict[str, str] = {}
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None
    missing: list[float] | None = None
    error_sd: dict[str, Positive] = {}
    error_profiles: dict[str, ErrorProfile] = {}
    error_scale: dict[str, Positive] = {}
    units: dict[str, str] = {}
    level_units: str | None = None
    correlations: Path | None = None
    outlier_sigma: Positive | None = None
    buddy_sigma: Positive | None = None
    k_factor: Positive | None = None
    max_qc: Finite | None = None
    min_quality: Annotated[int, Meta(ge=0, le=5)] = 4
    window: Annotated[list[Any], Meta(min_length=2, max_length=2)] | None = None
    evaluate: list[str] = []
    withhold: Share | dict[str, Share] = 0.0
    withhold_where: Rules = []
    reject_where: Rules = []
    nearest_wet_km: Positive | None = None
    duplicates: Literal["keep", "drop"] = "keep"
    thin: Positive | None = None
    average: Positive | None = None
    order: Literal["files", "parallel"] = "files"

    @property
    def has_verifying(self) -> bool:
        """Whether some are to be compared with the analysis, and not assimilated."""
        return bool(self.withhold or self.withhold_where or self.evaluate)

    @property
    def by_function(self) -> list[str]:
        """The types whose H is a function of a whole member: the user's own, or a proxy model."""
        return [*self.operators, *self.proxies]

    @property
    def needs_ingredients(self) -> bool:
        """Whether H looks for variables by their meaning, and for the stations' elevations."""
        return bool(self.quantities or self.height_slope)

    @property
    def columns_in_rules(self) -> set[str]:
        """The names of the columns that the rules look at."""
        return {name for rule in (*self.reject_where, *self.withhold_where) for name in rule}


_MethodOptions: Any = defstruct(
    "_MethodOptions", [option[:3] for option in OPTIONS.values()], bases=(Section,), frozen=True
)


class Filter(_MethodOptions):
    """The method and what goes with any method. Each method declares its own options, in its file."""

    method: str = SQUARE_ROOT
    options: dict[str, Any] = {}  # of a method from another package
    priors: Literal["updated", "recomputed"] = "updated"
    seed: Whole = 0
    rotate: bool = False
    precision: Precision = "float64"
    perturb: bool = True
    correlated: Literal["transform", "batch"] = "transform"

    @property
    def traits(self) -> Method:
        """The method's entry in the registry."""
        return method_named(self.method)

    def changed_options(self) -> list[Option]:
        """The options of any method that differ from their defaults."""
        return [option for name, option in OPTIONS.items() if getattr(self, name) != option.default]

    def with_method(self, name: str) -> "Filter":
        """Return these settings for another method, with its default options."""
        defaults = {option.name: option.default for option in OPTIONS.values()}
        return structs.replace(self, method=name, options={}, **defaults)

    @property
    def sub_ensembles(self) -> int:
        """How many gains there are for each observation."""
        return int(self.groups) if self.traits.has_sub_ensembles else 1

    @property
    def draws_perturbations(self) -> bool:
        """Whether each member sees the observations with random errors, or R is made from such."""
        return self.traits.perturbed or self.error_covariance == "ensemble"


class Localization(Section, frozen=True):
    """How far an observation reaches."""

    cutoff_km: Positive | None = None
    cutoff: Positive | None = None
    vertical_cutoff: Positive | None = None
    surface_level: Finite | Literal["ground"] | None = None
    vertical_coordinate: Literal["native", "pressure", "log-pressure", "height"] = "native"
    taper: Literal["gaspari-cohn", "boxcar"] = "gaspari-cohn"
    cutoffs: dict[str, Positive] = {}
    vertical_cutoffs: dict[str, Positive] = {}
    vertical_modes: Annotated[float, Meta(gt=0, le=MOST_MODES)] | None = None
    updates: dict[str, list[str]] = {}
    stride: Annotated[int, Meta(ge=1, le=1000)] = 1
    sampling_error_correction: bool = False
    adaptive_threshold: Count | None = None
    max_observations: Count | None = None
    cutoff_file: Path | None = None
    cutoff_variable: str | None = None
    correlation: Positive | None = None  # in units of 1 / √members

    @property
    def horizontal(self) -> bool:
        """Whether any horizontal cutoff is set."""
        return bool(self.cutoff_km or self.cutoff or self.cutoffs)

    @property
    def longest(self) -> float | None:
        """The longest horizontal cutoff, if any is set."""
        return max([self.cutoff_km or self.cutoff or 0.0, *self.cutoffs.values()]) or None

    @property
    def vertical(self) -> bool:
        """Whether observations are tapered by their vertical distance. In model space they are not."""
        return bool(self.vertical_cutoff or self.vertical_cutoffs) and not self.vertical_modes

    @property
    def active(self) -> bool:
        """Whether any observation is kept from any value."""
        return bool(self.horizontal or self.vertical or self.vertical_modes or self.updates)


class Inflation(Section, frozen=True):
    """How the spread is kept up."""

    prior: Positive | dict[str, Positive] = 1.0
    posterior: Positive | dict[str, Positive] = 1.0
    rtps: SpreadRelaxation | dict[str, SpreadRelaxation] = 0.0
    rtpp: Share | dict[str, Share] = 0.0
    additive: NotNegative = 0.0
    only_updated: bool = False
    adaptive: bool = False
    file: Path | None = None
    initial: Positive = 1.0
    sd: Positive = 0.6
    sd_floor: Positive | None = None
    damping: Annotated[float, Meta(ge=0, le=1)] = 1.0
    limits: tuple[Positive, Positive] = (1.0, 50.0)


class Covariance(Section, frozen=True):
    """A covariance by formula, beside the members'."""

    sd: dict[str, Positive] = {}
    length_km: Positive | dict[str, Positive] | None = None
    length: Positive | dict[str, Positive] | None = None
    vertical_length: Positive | dict[str, Positive] | None = None

    def length_of(self, name: str) -> float | None:
        """Return one variable's length, in km or in the units of a plane."""
        return _entry(self.length_km or self.length, name)

    def vertical_length_of(self, name: str) -> float | None:
        """Return one variable's vertical length, or None if its levels are wholly correlated."""
        return _entry(self.vertical_length, name)


def _entry(setting: float | dict[str, float] | None, name: str) -> float | None:
    return setting.get(name) if isinstance(setting, dict) else setting


class Dependent(Section, frozen=True):
    """How a variable follows the changes `of` others, in place of being analysed."""

    of: list[str] = []
    rule: Literal["increment", "sum", "depth-mean", "ratio", "moist-theta", "none"] = "increment"
    offset: Finite = 0.0


class Parameter(Section, frozen=True):
    """A number of the model that no member's file holds. One of the first three pairs gives its prior."""

    mean: Finite | None = None
    sd: Positive | None = None
    median: Positive | None = None
    factor: Annotated[float, Meta(gt=1, le=_HUGE)] | None = None
    low: Finite | None = None
    high: Finite | None = None
    least_spread: Share = 0.0  # of the prior's, which a cycling run keeps
    truth: Finite | None = None  # in a twin


class Output(Section, frozen=True):
    """Where results go, and which are written."""

    directory: Path = Path("posterior")
    obs_seq: bool = False
    members: bool = True
    increments: bool = False
    influence: bool = False
    hx: bool = False
    impact: bool = False
    writers: Literal["auto", "one", "many"] = "auto"
    strict: bool = False


class ModelSettings(Section, frozen=True):
    """The forecast model: built in, a Python class, or a program."""

    name: Literal["lorenz96", "held-suarez"] | None = None
    python: Any = None
    command: list[str] = []
    template: Path | None = None
    namelists: list[str] = []
    copy: list[str] = []
    input: list[str] = []
    output: list[str] = []
    history: list[str] = []
    increment: str | None = None
    stdin: str | None = None
    before: list[str] = []
    carry: dict[str, str] = {}
    keep: list[str] = []
    first_step: Whole = 0
    launcher: Literal["auto", "mpi", "none"] | Annotated[list[str], Meta(min_length=1)] = "auto"
    retries: Annotated[int, Meta(ge=0, le=100)] = 0
    replace_failed: Whole = 0
    options: dict[str, Any] = {}
    batch: Annotated[int, Meta(ge=1, le=MOST_MEMBERS)] | None = None
    time_levels: Annotated[int, Meta(ge=1, le=100)] = 1
    ranks_per_member: Count = 1
    timeout_seconds: Positive | None = None
    step: Positive | None = None
    size: Annotated[int, Meta(ge=4, le=10**9)] = 40
    forcing: Finite = 8.0
    truncation: Annotated[int, Meta(ge=5, le=682)] = 51
    levels: Annotated[int, Meta(ge=2, le=200)] = 15
    step_seconds: Positive | None = None
    diffusion: bool = True
    precision: Precision = "float64"

    @property
    def has_own_folder(self) -> bool:
        """Whether a program runs in a folder of its own, and not in that of the config."""
        return any((self.template, self.input, self.output, self.carry, self.keep, self.history, self.increment))


class NoiseSettings(Section, frozen=True):
    """Additive model error."""

    sd: dict[str, Positive] = {}
    length: NotNegative = 0.0
    decorrelation: NotNegative = 0.0
    vertical_correlation: Annotated[float, Meta(ge=0, le=1)] = 0.0
    time_unit: Positive = 1.0
    estimate: bool = True


class ForcingSettings(Section, frozen=True):
    """How the members' copies of one file of the template are perturbed."""

    sd: dict[str, Positive] = {}
    factor: dict[str, Annotated[float, Meta(gt=1, le=_HUGE)]] = {}
    length: NotNegative = 0.0
    decorrelation: NotNegative = 0.0


class Forecast(Section, frozen=True):
    """How far `parenkf forecast` goes."""

    hours: Positive | None = None
    steps: Count | None = None


class Cycle(Section, frozen=True):
    """The number and length of the cycles, and what is kept of them."""

    count: Annotated[int, Meta(ge=1, le=10**7)] | None = None
    hours: Positive | None = None
    steps: Count | None = None
    start: Any = None
    slots: Count | None = None
    timing: Literal["4d", "interpolated", "analysis-time"] = "4d"
    smoother_lag: Whole | Literal["full"] = 0
    save_every: Whole = 0
    save_members: bool = False
    leads: Annotated[int, Meta(ge=0, le=MOST_LEADS)] = 0
    burn_in: Whole = 0
    checkpoint_seconds: NotNegative | None = None


class Calibrate(Section, frozen=True):
    """How often `parenkf calibrate` updates the ensemble. Its window is that of [cycle]."""

    iterations: Annotated[int, Meta(ge=1, le=MOST_ITERATIONS)] = 4


class Twin(Section, frozen=True):
    """A truth, and the observations that are drawn from it."""

    members: Annotated[int, Meta(ge=2, le=MOST_MEMBERS)] | None = None
    error_sd: Positive | dict[str, Positive] | None = None
    stations: Path | None = None
    observe_every: Count | None = None
    truth: Path | None = None
    spin_up: NotNegative | None = None
    random_share: Fraction | None = None
    burn_in: Whole = 0
    seed: Whole = 0
    save_observations: bool = False


class SeriesSettings(Section, frozen=True):
    """Many analyses from one prior."""

    by: str | None = None  # what tells them apart: a further column, or a part of the observations' times


class Tune(Section, frozen=True):
    """What `parenkf tune` leaves alone."""

    fixed: list[str] = []


class Config(Section, frozen=True):
    """All the tables, with paths that count from `folder` already resolved."""

    format_version: int = FORMAT_VERSION
    ensemble: EnsembleSettings = field(default_factory=EnsembleSettings)
    grid: GridSettings = field(default_factory=GridSettings)
    observations: Observations = field(default_factory=Observations)
    filter: Filter = field(default_factory=Filter)
    localization: Localization = field(default_factory=Localization)
    inflation: Inflation = field(default_factory=Inflation)
    covariance: Covariance = field(default_factory=Covariance)
    bounds: dict[str, tuple[float, float]] = {}
    sum_bounds: dict[str, tuple[float, float]] = {}
    ratio_bounds: dict[str, dict[str, tuple[float, float]]] = {}
    dependent: dict[str, Dependent] = {}
    parameters: dict[str, Parameter] = {}
    output: Output = field(default_factory=Output)
    model: ModelSettings = field(default_factory=ModelSettings)
    noise: NoiseSettings = field(default_factory=NoiseSettings)
    forcing: dict[str, ForcingSettings] = {}
    forecast: Forecast = field(default_factory=Forecast)
    cycle: Cycle = field(default_factory=Cycle)
    calibrate: Calibrate | None = None
    twin: Twin | None = None
    series: SeriesSettings = field(default_factory=SeriesSettings)
    tune: Tune = field(default_factory=Tune)
    folder: Path = Path()  # what relative paths, patterns and module names start from

    @property
    def followers(self) -> dict[str, Dependent]:
        """The dependent variables, but for those that are left as they are."""
        return {name: dependent for name, dependent in self.dependent.items() if dependent.rule != "none"}

    @property
    def keeps_extra_columns(self) -> bool:
        """Whether all further columns of the observation files are read, for operators or for observations.nc."""
        return bool(self.observations.by_function or self.observations.biases or self.output.hx or self.output.impact)

    @property
    def adds_covariance(self) -> bool:
        """Whether the members' covariance has another beside it."""
        return bool(self.ensemble.static_weight or self.covariance.sd)

    @property
    def burn_in(self) -> int:
        """The number of cycles that are left out of the means."""
        return self.cycle.burn_in or (self.twin.burn_in if self.twin else 0)

    @property
    def steps(self) -> int:
        """How often the ensemble is forecast: once a cycle; or once an iteration, and once for the final fit."""
        return self.calibrate.iterations + 1 if self.calibrate else self.cycle.count or 0

    @property
    def step_name(self) -> str:
        """What one of the `steps` is called."""
        return "iteration" if self.calibrate else "cycle"

    def for_command(self, command: str) -> "Config":
        """Return this config with a table [calibrate] if the command is `calibrate`, and without one otherwise."""
        return structs.replace(self, calibrate=(self.calibrate or Calibrate()) if command == "calibrate" else None)
