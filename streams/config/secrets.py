"""A secret is named in the config, and read only when it is needed."""

import os
from dataclasses import dataclass
from pathlib import Path

from streams.errors import InputError


@dataclass(frozen=True)
class Secret:
    """Holds where the secret is and never the secret, so it is safe to print."""

    key: str
    variable: str | None
    file: Path | None

    @classmethod
    def named(cls, key: str, variable: str | None, file: str | None, folder: Path) -> "Secret | None":
        if variable and file:
            raise InputError(f"{key}: give {key}_env or {key}_file, not both")
        return cls(key, variable, folder / file if file else None) if variable or file else None

    def reveal(self) -> str:
        if self.file is None:
            value = os.environ.get(self.variable or "", "")
            # A name with other characters is more likely the secret itself, pasted in the wrong place.
            shown = self.variable if self.variable and self.variable.isupper() and self.variable.isidentifier() else ""
            missing = f"{self.key}_env: the variable {shown or 'that it names'} is not set"
        else:
            try:
                value = self.file.read_text(encoding="utf-8-sig").rstrip("\r\n")
            except (OSError, UnicodeDecodeError) as error:
                cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
                raise InputError(f"{self.key}_file: cannot read {self.file}: {cause}") from None
            missing = f"{self.key}_file: {self.file} is empty"
        if not value:
            raise InputError(missing)
        return value

    def reveal_for_header(self) -> str:
        value = self.reveal().strip()
        if not (value and value.isascii() and value.isprintable()):
            raise InputError(f"{self.key}: it has a character that no token has, such as a curly quote or a line break")
        return value
