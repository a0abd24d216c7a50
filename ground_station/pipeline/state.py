"""The state that one update of the record hands to the next, and that one survey hands to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from typing_extensions import TypedDict

from ground_station.estimators.flux.survey import Survey
from ground_station.estimators.plain import Plain
from ground_station.pipeline.anomalies import RegistryState
from ground_station.pipeline.fitting import Solutions
from ground_station.pipeline.stages import Failure, fit_stages
from protocol.messages import Estimate, Kind, Polhode, Stage

if TYPE_CHECKING:  # a type checker cannot follow a table
    SavedSolutions = Mapping[Stage, Any]
else:
    SavedSolutions = TypedDict("SavedSolutions", {row.name: row.solution_type for row in fit_stages()}, total=False)


@dataclass(frozen=True)
class UpdateState(Plain):
    end_sample: int = 0  # it has taken the packets that start before this
    taken: Mapping[Kind, list[tuple[int, int]]] = field(default_factory=dict)  # their indices, to tell a late one
    saved_solutions: SavedSolutions = field(default_factory=dict)
    fits: Mapping[Stage, Estimate] = field(default_factory=dict)  # the last of each stage
    lost_locks: Mapping[Stage, str] = field(default_factory=dict)
    registry: RegistryState = field(default_factory=RegistryState)
    ephemeris: Polhode | None = None
    survey: Survey | None = None  # only if the fits depend on it: there is no ephemeris, or it is wrong
    # Fits up to these times were in the archive before the first update, as after an upgrade. They stand.
    inherited_until_s: Mapping[Stage, float] = field(default_factory=dict)
    failures: Mapping[str, Failure] = field(default_factory=dict)  # the stages that raised in this update
    version: Literal[1] = 1

    @property
    def solutions(self) -> Solutions:
        return Solutions(self.saved_solutions)

    @property
    def depends_on_surveys(self) -> bool:
        return not self.ephemeris or self.survey is not None


@dataclass(frozen=True)
class SurveyState(Plain):
    end_sample: int = 0  # of the update whose day it surveyed
    survey: Survey | None = None
    first_search_sample: int | None = None  # the first time that the data allowed a search
    has_been_ok: bool = False
    failures: Mapping[str, Failure] = field(default_factory=dict)  # its own, and the update's as it has left them
    version: Literal[1] = 1
