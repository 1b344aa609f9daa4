"""How a job names a registered part and gives its options."""

from typing import Any, ClassVar

from pydantic import ConfigDict, ValidationError, model_validator

from landtree.plugins.registry import Registry
from landtree.utils.settings import Settings, format_validation_error


class ComponentConfig(Settings):
    """A name, or a mapping of `name` and the options that belong to that name."""

    model_config = ConfigDict(extra="allow")
    registry: ClassVar[Registry]

    name: str

    @model_validator(mode="before")
    @classmethod
    def _expand_bare_name(cls, given: Any) -> Any:
        return {"name": given} if isinstance(given, str) else given

    def registered_class(self) -> Any:
        return self.registry[self.name]

    def options_type(self) -> type[Settings]:
        return self.registered_class().Options

    def options(self) -> Any:
        """The validated options, as an instance of the class's `Options`."""
        return self.options_type().model_validate(self.model_extra or {})

    def check_options(self) -> None:
        """For a validator: raises ValueError if the name is unknown or an option is invalid."""
        try:
            self.options()
        except ValidationError as error:
            raise ValueError(format_validation_error(error)) from None

    def complete(self) -> dict[str, Any]:
        """With every default spelt out, so that a later change of defaults leaves stored models alone."""
        return self.model_dump(mode="json") | self.options().model_dump(mode="json")
