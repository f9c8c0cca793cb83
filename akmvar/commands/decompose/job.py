"""One call of `decompose`: its settings read against the data, and the model that they ask for."""

from dataclasses import dataclass
from functools import cached_property

from akmvar.commands.decompose.periods import Periods
from akmvar.commands.decompose.record import DecomposeSettings
from akmvar.engine.plan import Plan
from akmvar.errors import InputError
from akmvar.formula.dialects import quoted, sets_named
from akmvar.formula.terms import Factors
from akmvar.io import Source
from akmvar.models.network.controls.adjust import MAX_LEVELS
from akmvar.options import texts_of
from akmvar.runtime import bind_checkpoint, warn
from akmvar.runtime.files import PathLike

LEVELS = ("match", "worker", "observation")
HARMLESS = 0.25  # standard errors, as a bound on the bias of fitting controls once
MOST_ROWS_FOR_JOINT = 1_000_000  # unless it is asked for


def spelling(cluster: str) -> str:
    text = str(cluster)
    return text.casefold() if text.casefold() in LEVELS else text


@dataclass(frozen=True)
class Job:
    source: Source
    settings: DecomposeSettings
    plan: Plan
    folder: PathLike | None = None  # for the effects
    suffix: str = "parquet"
    default_se: bool = False

    @cached_property
    def worker(self) -> list[str]:
        """The columns that the id crosses. There may be none."""
        text = str(self.settings.worker)
        absent = text.casefold() == "none" and not self.source.has(text)
        return [] if absent else self._crossed(self.settings.worker)

    @cached_property
    def firm(self) -> list[str]:
        return self._crossed(self.settings.firm)

    @cached_property
    def cluster(self) -> str:
        level = self.settings.cluster
        if not self.worker:
            if level == "worker":
                raise InputError("With no worker effects, name a column for the clusters.")
            return "observation" if level == "match" else level
        return (
            "worker"
            if level not in LEVELS and level.casefold() == self.worker[0].casefold()
            else level
        )

    @cached_property
    def factors(self) -> Factors:
        return Factors(self._new_sets("factors", [self.worker, self.firm]), self.source)

    @cached_property
    def absorbed(self) -> Factors:
        fitted = [self.worker, self.firm, *self._sets("factors")]
        return Factors(self._new_sets("absorb", fitted), self.source)

    @cached_property
    def is_two_way(self) -> bool:
        """Whether the model is plain workers and firms, with any controls subtracted once."""
        self.source.prepare([*self.worker, *self.firm, self.settings.outcome])
        has_controls = texts_of(self.settings.controls) or self.absorbed.names
        joint = self.settings.controls_fit == "joint" and has_controls
        plain = len(self.worker) == len(self.firm) == 1 and not self.factors.names
        return plain and not joint and sum(self.absorbed.sizes) <= MAX_LEVELS

    @cached_property
    def periods(self) -> Periods | None:
        if self.settings.time is None:
            return None
        if not self.worker:
            raise InputError(
                "With no worker effects there are no movers, so time is not available."
            )
        return Periods(self.source, self.settings.time)

    @property
    def two_way_only(self) -> list[str]:
        """The options in use that no other model takes."""
        settings = self.settings
        used = {
            "project": settings.project is not None,
            "second_outcome": settings.second_outcome is not None,
            "between": settings.between,
            "split": settings.split is not None,
            "the matlab convention": settings.convention == "matlab",
            "the L3CO standard error": "l3co" in (self.plan.se or ()),
        }
        return [name for name, given in used.items() if given]

    def warn_of_fit_once(self) -> None:
        others = self.two_way_only
        obstacle = f"is not available with {others[0]}" if others else "is costly at this size"
        warn(
            "model.controls_fitted_once",
            "The controls were subtracted once, which may leave a bias that is not small beside "
            f'the standard errors. controls_fit="joint" removes it, but {obstacle}.',
        )

    def bind(self, **more: object) -> dict[str, object]:
        """Tie any checkpoint to the run, and return the settings for its record."""
        options = {**vars(self.settings), "cluster": self.cluster, **self.plan.settings()}
        del options["ridge"]
        # An older checkpoint lacks these, which is the same as None.
        newer = {"where": self.source.settings["where"], "between": options["between"] or None}
        bind_checkpoint(self.source.contents(), options | newer | more)
        return self.source.settings | options

    def _crossed(self, text: str) -> list[str]:
        if ":" not in str(text) or self.source.has(text):
            return [self.source.resolve(text)]
        columns, *others = sets_named(text, self.source)
        if others:
            raise InputError(f"An id is one column, or columns crossed as a:b, unlike {text!r}.")
        return list(dict.fromkeys(columns))

    def _sets(self, option: str) -> list[list[str]]:
        texts = texts_of(getattr(self.settings, option))
        return [columns for text in texts for columns in sets_named(text, self.source)]

    def _new_sets(self, option: str, fitted: list[list[str]]) -> list[str]:
        sets, known = self._sets(option), list(map(set, fitted))
        if repeated := [":".join(columns) for columns in sets if set(columns) in known]:
            warn(
                "model.repeated_effects",
                f"The model already has the effects of $sets, so they are ignored in {option}.",
                sets=", ".join(repeated),
            )
        return [formula_of(columns) for columns in sets if set(columns) not in known]


def formula_of(columns: list[str]) -> str:
    return columns[0] if len(columns) == 1 else ":".join(map(quoted, columns))
