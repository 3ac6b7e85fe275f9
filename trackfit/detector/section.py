"""What every table of a detector file has in common."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from trackfit.common.errors import InputError, suggestion


def describe_fault(error: ValidationError) -> str:
    """The place and cause of pydantic's first error, such as "plane[2].z: this key is required"."""
    fault = error.errors()[0]
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])
    if fault["type"] == "missing":
        cause = "this key is required"
    elif fault["type"] == "value_error":
        cause = str(fault["ctx"]["error"])
    elif place in (".plane", ".passive", ".magnet") and isinstance(fault["input"], dict):
        cause = f"write [[{place[1:]}]], with double brackets, above each one"
    elif fault["type"] == "too_long":
        limits = fault["ctx"]
        cause = f"there are {limits['actual_length']}, but the limit is {limits['max_length']}"
    else:
        cause = f"{fault['msg'].replace('Input should', 'must')}, found {fault['input']!r:.60}"
    return f"{place[1:]}: {cause}" if place else cause


class Section(BaseModel):
    """An immutable table that ignores the letter case of its keys and refuses unknown ones."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        """The table with its keys in lower case. It refuses unknown and repeated keys."""
        if not isinstance(table, dict):
            return table
        clean: dict[str, Any] = {}
        for key, value in table.items():
            name = key.strip().lower()
            if name not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'; {suggestion(name, cls.model_fields)}")
            if name in clean:
                raise ValueError(f"the key '{name}' is given twice")
            # pydantic would take true for the number 1.
            if isinstance(value, bool) and cls.model_fields[name].annotation is not bool:
                raise ValueError(f"'{name}' cannot be true or false")
            clean[name] = value
        return clean

    def replace(self, **changes: Any) -> Self:
        """A copy with some keys changed, checked as a file would be: a fault is an `InputError`."""
        kept = {name: getattr(self, name) for name in self.model_fields_set}
        changes = {key.lower(): value for key, value in changes.items()}
        try:
            return type(self).model_validate(kept | changes)
        except ValidationError as error:
            raise InputError(describe_fault(error)) from None
