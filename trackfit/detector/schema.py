"""`Detector`: a whole detector file, with the checks that involve several of its tables."""

from collections.abc import Iterable
from typing import Any, Self

from pydantic import Field, model_validator

from trackfit.common.errors import InputError, suggestion
from trackfit.common.notes import Note

from .finding import Finding
from .magnet import EVERYWHERE, Magnet
from .material import Kinks, Passive
from .models import Defaults
from .note import StoredNote
from .pixels import expand_pixel_planes, stated_names, view_names
from .plane import Plane
from .section import Section
from .sensor import Sensor
from .simulation import Beam
from .survey import Survey

MAX_PLANES = 64  # a set of planes is stored as the bits of one integer
MAX_PASSIVE = 64  # each adds to the time of every fit
MAX_MAGNETS = 16  # likewise


class Detector(Section):
    """A checked, immutable detector file. Its attributes are the file's keys."""

    name: str = "detector"
    field: float = 0.0  # tesla: uniform, along +y, everywhere
    magnet: tuple[Magnet, ...] = Field(default=(), max_length=MAX_MAGNETS)
    air: bool = False  # whether it fills the gaps between the planes
    kinks: Kinks = Field(default_factory=Kinks)
    survey: Survey = Field(default_factory=Survey)
    beam: Beam = Field(default_factory=Beam)
    finding: Finding = Field(default_factory=Finding)
    defaults: Defaults = Field(default_factory=Defaults)
    sensor: dict[str, Sensor] = Field(min_length=1)
    plane: tuple[Plane, ...] = Field(min_length=1, max_length=MAX_PLANES)
    passive: tuple[Passive, ...] = Field(default=(), max_length=MAX_PASSIVE)
    note: tuple[StoredNote, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _pixels_as_views(cls, tables: Any) -> Any:
        """Replace each pixel plane by two strip planes, for its columns and its rows."""
        return expand_pixel_planes(tables) if isinstance(tables, dict) else tables

    @model_validator(mode="after")
    def _planes_match_sensors(self) -> Self:
        for number, plane in enumerate(self.plane):
            if plane.sensor not in self.sensor:
                raise ValueError(
                    f"plane {number}: there is no [sensor.{plane.sensor}]; "
                    + suggestion(plane.sensor, self.sensor)
                )
            strips = self.sensor[plane.sensor].strips
            if outside := [strip for strip in plane.dead if not 0 <= strip < strips]:
                raise ValueError(
                    f"plane {number}: dead strip {outside[0]} is outside 0 to {strips - 1}"
                )
        return self

    @model_validator(mode="after")
    def _material_has_a_momentum(self) -> Self:
        """Scattering angles and energy losses cannot be computed without a momentum."""
        needs = "needs a 'momentum' under [beam]"
        if self.beam.momentum is not None:
            return self
        for key in ("material", "energy_loss"):
            for number, plane in enumerate(self.plane):
                if getattr(plane, key):
                    raise ValueError(f"plane {number}: '{key}' {needs}")
            if any(getattr(layer, key) for layer in self.passive):
                raise ValueError(f"passive '{key}' {needs}")
        if self.air:
            raise ValueError(f"'air' {needs}")
        return self

    @model_validator(mode="after")
    def _has_one_field_and_one_target(self) -> Self:
        if self.field and self.magnet:
            raise ValueError("give either 'field', which is the same everywhere, or [[magnet]]")
        targets = [number for number, layer in enumerate(self.passive) if layer.target]
        if len(targets) > 1:
            raise ValueError(f"passive[{targets[1]}]: a detector may have only one target")
        return self

    @property
    def magnets(self) -> tuple[Magnet, ...]:
        """The magnets that are switched on. The key `field` counts as one without edges."""
        if self.field:
            everywhere = (-EVERYWHERE, EVERYWHERE)
            return (Magnet.model_construct(z=everywhere, field=(0.0, self.field, 0.0)),)
        return tuple(magnet for magnet in self.magnet if magnet.strongest)

    @property
    def target(self) -> Passive | None:
        """The passive layer whose kink is measured, if there is one."""
        return next((layer for layer in self.passive if layer.target), None)

    def with_notes(self, notes: Iterable[Note]) -> Self:
        """A copy that carries these notes in place of its own."""
        keys = {name: getattr(self, name) for name in self.model_fields_set - {"note"}}
        if stored := tuple(map(StoredNote.from_note, notes)):
            keys["note"] = stored
        return type(self).model_validate(keys)

    def with_sensor(self, name: str, **changes: Any) -> Self:
        """A copy with some keys of one sensor changed. A pixel sensor changes in both views."""
        names = [name] if name in self.sensor else view_names(name)
        if not all(own in self.sensor for own in names):
            known = stated_names(self.sensor)
            raise InputError(f"there is no sensor '{name}'; {suggestion(name, known)}")
        changed = {own: self.sensor[own].replace(**changes) for own in names}
        return self.replace(sensor=self.sensor | changed)
