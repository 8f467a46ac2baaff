"""The keys that a table of [[stages]] has for itself. All its other entries override the case."""

import re
from typing import Self

from pydantic import model_validator

from ...support.errors import InputError
from ..conditions import Condition
from ..table import Table, positive, setting


def _name(value: object) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"[^\W\d][\w-]{,60}", value):
        raise InputError(f"is {value!r:.60}, but must begin with a letter, and hold only letters, digits, - and _")
    return value


class StageTable(Table):
    """[[stages]]: how long a stage lasts."""

    name: str | None = setting(
        "Stands for its number in `--set` and `--vary`, as in `stages.pulse.duration`.", default=None, kind=_name
    )
    duration: float | None = positive("How long it lasts at most.", default=None, unit="s", usual=(0, 1))
    relax: bool = setting("Brings u to an equilibrium instead, which takes no time.", default=False, kind="flag")
    until: Condition | None = setting(
        'A condition on the history\'s columns that ends it early, as in `"uz < 0"`.', default=None, kind=Condition
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.relax:
            self.refuse("relax = true, which takes no time", "duration", "until")
        elif self.duration is None:
            raise InputError("duration is missing; a stage needs it, also with `until`, or else relax = true")
        return self
