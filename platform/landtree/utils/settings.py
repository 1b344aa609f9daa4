"""The base of every group of settings, and readable messages for their mistakes."""

from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from landtree.errors import did_you_mean


class Settings(BaseModel):
    """Refuses unknown keys and suggests the nearest."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, dict) and cls.model_config["extra"] == "forbid":
            for key in given:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key '{key}'. {did_you_mean(str(key), cls.model_fields)}")
        return given


def format_validation_error(error: ValidationError) -> str:
    """A line per mistake, without pydantic's type names and links."""
    lines: dict[str, str] = {}
    for problem in error.errors():
        where = ".".join(map(str, filter(_is_users_key, problem["loc"])))
        message = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "missing":
            message = "this setting is required."
        elif problem["type"] != "value_error":
            message = f"{message.partition(' or instance of')[0]}, not {problem['input']!r}."
        lines.setdefault(where, f"{where}: {message}" if where else message)
    return "\n".join(lines.values())


def _is_users_key(part: str | int) -> bool:
    """Pydantic also puts the name of a union's member in an error's location."""
    return isinstance(part, int) or (part.isidentifier() and part not in ("int", "float", "str", "bool"))
