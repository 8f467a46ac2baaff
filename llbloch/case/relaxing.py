"""Reads [relax], whose keys hold in every region and for both sublattices until the minimum is found."""

from ..support.errors import InputError
from .composition import Composer, Composition
from .schema.sublattices import PAIR_KEYS, check_of_sublattices
from .toml import Data


def read_relax(given: Data, composer: Composer) -> Composition:
    """Returns what the cells of no region are made of while they relax."""
    names = [name for name in composer.base.sublattices if name]
    own = given.get("sublattices", {})
    if isinstance(own, bool):
        raise InputError("relax.sublattices: must be those of the run; remove it")
    tables = check_of_sublattices(own, names, "relax.sublattices")
    for place, table in {"relax": given, **{f"relax.sublattices.{name}": tables[name] for name in tables}}.items():
        for key in {"equation", "Ms"} & table.keys():
            raise InputError(f"{place}.{key}: must be that of the run; set it in [material]")
        if "u" in table:
            raise InputError(f"{place}.u: unknown key; it belongs in [initial]")
    return composer.of_region("relax", _shared(given), own)


def relaxing_changes(data: Data, kind: str) -> Data:
    """Returns the overrides that turn a case, as it was written, into what it is while it relaxes."""
    relax = data.get("relax", {})
    shared = _shared(relax)
    own = {name: relax.get("sublattices", {}).get(name, {}) for name in data.get("sublattices", {})}

    def of_sublattices(tables: Data) -> Data:
        kept = {name: {key: value for key, value in tables.get(name, {}).items() if key not in shared} for name in own}
        return {name: kept[name] | own[name] for name in own}

    def of_region(given: Data) -> Data:
        # No region may have a `demag` of its own, and only one with two sublattices what couples them.
        written = given.get("sublattices", True)
        left_out = ("demag",) if written is not False else ("demag", *PAIR_KEYS)
        table = given | {key: value for key, value in shared.items() if key not in left_out}
        if own and written is not False:
            table["sublattices"] = of_sublattices({} if written is True else written)
        return table

    changes: Data = {kind: data[kind] | shared, "relax": {}, "time": None}
    if own:
        changes["sublattices"] = of_sublattices(data["sublattices"])
    if "regions" in data:
        changes["regions"] = {name: of_region(given) for name, given in data["regions"].items()}
    # A coefficient that is switched off meanwhile has nothing to spread.
    for key in data.get("grains", {}).get("spread", {}):
        if (own and all((shared | table).get(key) == 0 for table in own.values())) or shared.get(key) == 0:
            changes[f"grains.spread.{key}"] = None
    return changes


def _shared(relax: Data) -> Data:
    return {key: value for key, value in relax.items() if key != "sublattices"}
