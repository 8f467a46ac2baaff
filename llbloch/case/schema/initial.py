"""The table [initial]."""

import unicodedata
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias

from pydantic import model_validator

from ...support.errors import InputError
from .. import values
from ..formulas import Formula
from ..table import Table, choice, setting, table_of
from ..textures.keys import SkyrmionKeys, VortexKeys, WallKeys
from ..validation import validated

#: How many components of u a case file gives.
COMPONENTS = 3

#: The table of each texture, by its name.
TEXTURE_TABLES: dict[str, type[Table]] = {
    "vortex": table_of(VortexKeys),
    "skyrmion": table_of(SkyrmionKeys),
    "wall": table_of(WallKeys),
}
#: The unit that follows a texture's length if `mesh.scale` is not to act on it.
METRES = " m"

#: One texture's keys, under its name. A length that was given with a unit is text that ends in `METRES`, so that it
#: keeps its meaning when the case is recorded and read again.
NamedTexture: TypeAlias = dict[str, dict[str, Any]]
#: An initial u.
Start: TypeAlias = list[float | Formula] | Literal["random"] | NamedTexture


def read_start(value: object, context: values.Context) -> Start:
    """Returns an initial u."""
    if isinstance(value, str) and value.strip().isalpha():
        name = values.choice(value, ["random", *TEXTURE_TABLES])
        return "random" if name == "random" else _read_texture({name: {}}, context)
    if isinstance(value, dict):
        return _read_texture(value, context)
    if not isinstance(value, list) or len(value) != COMPONENTS:
        raise InputError(
            f'expected a list of {COMPONENTS} entries, or "random", or a texture such as "vortex", '
            f"but got {value!r:.60}"
        )
    return [values.scalar(entry) for entry in value]


def _read_texture(given: dict[str, object], context: values.Context) -> NamedTexture:
    if len(given) != 1:
        raise InputError(
            f"must name one texture, with its keys inside it, as in {{ vortex = {{ polarity = -1 }} }}, "
            f"but has {list(given)!r:.60}"
        )
    ((name, keys),) = given.items()
    name = values.choice(name, list(TEXTURE_TABLES))
    if not isinstance(keys, dict):
        raise InputError(f"{name}: must be a table of keys, which may be empty, as in {{ {name} = {{}} }}")
    if isinstance(keys.get("kind"), str):
        keys = keys | {"kind": unicodedata.normalize("NFC", keys["kind"]).lower().replace("é", "e")}
    table = validated(TEXTURE_TABLES[name], keys, context, name)
    return {name: {key: _with_unit(value) for key, value in table if value is not None}}


def _with_unit(value: object) -> object:
    if isinstance(value, list):
        return [_with_unit(entry) for entry in value]
    return f"{value!r}{METRES}" if isinstance(value, values.Measured) else value


class InitialTable(Table):
    """[initial]: u at t = 0, or where [relax] starts."""

    u: Start | None = setting(
        'The three components, `"random"`, or a [texture](textures.md) such as `"vortex"`. A region may have its own.',
        default=None,
        kind=values.WithContext(read_start),
    )
    file: Path | None = setting(
        "An OVF file, or the folder of an earlier run, instead of `u`.", default=None, kind="path"
    )
    normalise: bool = setting(
        "Scales u to a length of 1, or for `llb` to its equilibrium length, wherever it is not zero.",
        default=False,
        kind="flag",
    )
    seed: int = setting('The seed of `"random"`, which gives each node a unit vector.', default=0, kind="seed")
    projection: str | None = choice(
        "`ritz`, the default for a `[model]`; `l2`; or `interpolate`, the default for a `[material]`, "
        "for files, for textures and for formulas that may jump.",
        default=None,
        choices=("ritz", "l2", "interpolate"),
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.file:
            self.refuse("file", "u")
        return self


def is_smooth(u: Start | None) -> bool:
    """Returns whether an initial u is given by numbers and formulas that cannot jump."""
    return isinstance(u, list) and not any(isinstance(entry, Formula) and entry.may_jump for entry in u)
