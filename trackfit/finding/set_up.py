"""Set-ups whose planes cannot measure what the detector file asks for."""

from trackfit.common.errors import InputError
from trackfit.common.notes import warn
from trackfit.detector import Geometry
from trackfit.detector.parameters import MOMENTUM_PARAMETERS


def check_target(geometry: Geometry) -> None:
    """Refuse a target whose kink the planes cannot tell from the other parameters."""
    target, names = geometry.detector.target, geometry.names
    if not target:
        return
    wanted = [f"kink_{axis}" for axis in "xy" if f"{axis}0" in names]
    missing = [name for name in wanted if name not in names]
    if missing:
        raise InputError(
            f"detector '{geometry.detector.name}': the planes cannot measure {missing[0]} at the "
            f"target at z = {target.z:g}. For each coordinate, that takes three planes, on both "
            "sides of it, and a fourth in a field. Add planes, or remove 'target'"
        )


def warn_of_unmeasured_field(geometry: Geometry) -> None:
    """Without q/p the fit cannot follow a track through the field, and takes it to be straight."""
    measured = any(name in geometry.names for name in MOMENTUM_PARAMETERS)
    if geometry.detector.magnets and not measured:
        warn(
            "the planes cannot measure q/p in the stated field, so the tracks are fitted as "
            "straight lines. That takes three planes that measure the direction of the bend, with "
            "some of the field between them; check where the field lies, and where it points"
        )
