"""The fields of a case that the model has no use for."""

import re
from collections.abc import Collection

from hmpc import InputError
from plants._readers.matpower._table import CaseFile, Matrix

# Without these, part of the network itself would be missing.
_UNSUPPORTED = {"bus3p": "three-phase buses", "convdc": "a DC grid", "dcconv": "a DC grid"}
_IGNORED = {
    "A": "extra constraints",
    "N": "extra costs",
    "dclinecost": "costs of DC lines",
    "if": "interface limits",
    "ne_branch": "candidate branches",
    "reserves": "reserve requirements",
    "softlims": "soft limits",
    "storage": "stores that are not in PowerModels' 17 columns",
    "switch": "switches that are not in PowerModels' 7 columns",
    "userfcn": "extensions of the optimal power flow",
}
_LABELS = r"version|baseMVA|areas|comments?|description|gentype|genfuel|\w*(names?|_?sourceid|_coords?|_geo)"
_RESULTS = r"order|om|raw|x|mu|var|lin|nl[eic]|nln|qdc|cost|dg|g|df|d2f"
_PARTS_OF_A_AND_N = r"l|u|H|Cw|fparm|z[0lu]"
_HARMLESS = re.compile("|".join((_LABELS, _RESULTS, _PARTS_OF_A_AND_N)))
_NAMED = 12  # unknown fields in a note


def refuse_unsupported(file: CaseFile) -> None:
    for name, meaning in _UNSUPPORTED.items():
        if file.holds(name):
            raise InputError(f"{file.path}: mpc.{name} describes {meaning}, which the model lacks. Remove that table.")


def note_ignored(file: CaseFile, read: Collection[str]) -> list[str]:
    """Names each table, other than those `read`, that could change the result in another program."""
    left = [name for name in file.fields if name not in read and file.holds(name) and not _HARMLESS.fullmatch(name)]
    notes = [f"Ignored mpc.{name} ({_IGNORED[name]})." for name in left if name in _IGNORED]
    unknown = [f"mpc.{name:.40}" for name in left if name not in _IGNORED and not _is_number(file, name)]
    if unknown:
        more = f" and {len(unknown) - _NAMED} more" if len(unknown) > _NAMED else ""
        notes.append(f"Ignored {', '.join(unknown[:_NAMED])}{more}, which the model does not know.")
    return notes


def _is_number(file: CaseFile, name: str) -> bool:
    value = file.fields[name]
    return isinstance(value, Matrix) and value.values.size == 1
