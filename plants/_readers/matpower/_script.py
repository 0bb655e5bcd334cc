"""An interpreter that follows the statements of a .m file to the case that it returns."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hmpc import InputError
from hmpc._base.schema import MAX_DEPTH
from plants._readers.matpower._columns import COLUMNS, CONSTANTS, TABLES
from plants._readers.matpower._effort import MAX_EFFORT, EffortError, bounded_effort
from plants._readers.matpower._expressions import NAME, evaluate
from plants._readers.matpower._literals import read_names
from plants._readers.matpower._statements import Statement, count_lines, split_statements
from plants._readers.matpower._table import CaseFile, Matrix, Unreadable
from plants._readers.matpower._workspace import Workspace

_ASSIGNMENT = re.compile(r"(?<![=<>~!])=(?!=)")
_CALL = re.compile(rf"{NAME}\s*\(\s*[^\s)].*\)", re.DOTALL)  # without arguments, it could be a script
# Any other function gets copies of its arguments, and so cannot change the case.
_REACHES_VARIABLES = re.compile(r"(?<![\w.])(eval|evalc|evalin|assignin|feval)\s*\(|^(load|run|clear\w*)\s*\(")
_HARMLESS_COMMANDS = {"clc", "close", "format", "more", "tic", "toc", "warning"}
_BLOCKS = {"for", "parfor", "while", "switch", "try"}
_ENDS = {"end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction"}


@dataclass
class _Block:
    """An open block of control flow, such as an `if` or a `for`."""

    line: int
    runs: bool = True
    decided: bool = False  # no later branch runs
    undecided: Unreadable | None = None  # why it is unknown whether, or how often, the block runs


def read_script(source: str, path: Path) -> CaseFile:
    if not re.search(r"\bmpc\b|\bbus\s*=", source):
        raise InputError(f"{path} is not a MATPOWER case, as it sets no mpc.bus. Give a case's .m or .mat file.")
    script = _Script()
    try:
        with bounded_effort():
            script.follow_all(source)
    except Unreadable as unreadable:
        raise unreadable.error(path) from None

    workspace = script.workspace
    prefix = script.prefix
    if prefix is None:
        prefix = "" if "bus" in workspace.variables and not workspace.find("mpc.bus") else "mpc."
    names = {name.removeprefix(prefix).partition(".")[0] for name in workspace.variables if name.startswith(prefix)}
    fields: dict[str, Matrix | Unreadable] = {}
    for name in sorted({*names, *TABLES, "baseMVA"}):
        if isinstance(value := workspace.find(prefix + name), Matrix):
            fields[name] = replace(value, values=value.values.astype(float, copy=False))
        elif value or name in names:
            fields[name] = value or Unreadable(f"{prefix}{name} is a struct, not a matrix")
    notes = [
        f"Applied the code that changes mpc.{name}, from line {lines[0]}."
        for name in COLUMNS
        if (lines := workspace.edits.get(prefix + name))
    ]
    named, fuels, third = (script.names.get(prefix + key, ()) for key in ("gen_name", "genfuel", "gen_name fuel"))
    return CaseFile(path, fields, tuple(notes), named, fuels or third)


class _Script:
    """The interpreter's state: the variables, and the blocks that are open."""

    def __init__(self) -> None:
        self.workspace = Workspace()
        self.blocks: list[_Block] = []
        self.names: dict[str, tuple[str, ...]] = {}  # the variables that are lists of names
        self.prefix: str | None = None  # of the case's fields, from the function's header; empty in format version 1
        self.returned: Unreadable | None = None  # set once the function may have returned

    def follow_all(self, source: str) -> None:
        for statement in split_statements(source):
            try:
                if not self.follow(statement):
                    return
            except EffortError:
                raise Unreadable(f"the code works on more than {MAX_EFFORT:,} cells", statement.line) from None
            if len(self.blocks) > MAX_DEPTH:
                raise Unreadable(f"blocks are nested more than {MAX_DEPTH} deep", statement.line)
        if self.blocks:
            raise Unreadable("this block has no end", self.blocks[-1].line, "Check that the file is complete.")

    def follow(self, statement: Statement) -> bool:
        """Apply one statement, and say whether the next one can still run."""
        text, line, _ = statement
        word = re.split(r"\W", text, maxsplit=1)[0]
        rest = text[len(word) :].strip()
        runs = all(block.runs for block in self.blocks)
        undecided = next((block.undecided for block in self.blocks if block.undecided), self.returned)
        if word == "function":
            if self.prefix is not None or self.workspace.variables:
                return False
            results = re.findall(r"\w+", rest.rpartition("=")[0])
            self.prefix = "" if len(results) > 1 and "bus" in results else f"{results[0] if results else 'mpc'}."
        elif word in _ENDS and not rest:
            if not self.blocks and self.prefix is None:
                raise Unreadable("this end closes nothing", line, "Remove it.")
            if self.blocks:
                self.blocks.pop()
            else:
                self.returned = Unreadable("the function ends here, before more code", line, "Remove this end.")
        elif word == "if":
            self.blocks.append(_Block(line))
            self._branch(rest, line)
        elif word in ("elseif", "else") and self.blocks:
            self._branch(rest if word == "elseif" else "1", line)
            if word == "else" and rest:
                return self._follow_inline(rest, line)
        elif word in _BLOCKS:
            self.blocks.append(_Block(line, undecided=Unreadable(f"this {word} block changes the case", line)))
            if runs:
                self._spoil_assigned(rest, line)
        elif word in ("case", "otherwise", "catch", "break", "continue") and self.blocks:
            if runs:
                self._spoil_assigned(rest, line)
        elif runs and text == "return":
            self.returned = undecided
            return undecided is not None
        elif runs:
            self._run(statement, word, undecided)
        return True

    def _follow_inline(self, text: str, line: int) -> bool:
        if re.match(r"else\b", text):
            raise Unreadable("this else follows another", line, "Remove it.")
        return self.follow(Statement(text, line))

    def _branch(self, condition: str, line: int) -> None:
        block = self.blocks[-1]
        if block.decided or not all(outer.runs for outer in self.blocks[:-1]):
            block.runs = False
            return
        try:
            if undecided := next((outer.undecided for outer in self.blocks if outer.undecided), None):
                raise undecided
            value = evaluate(condition, self.workspace.lookup)
            block.runs = block.decided = bool(value.size and np.all(value))
        except Unreadable:
            block.runs = True
            block.undecided = undecided or Unreadable(
                "this condition is not understood, and the case depends on it", line
            )
            self._spoil_assigned(condition, line)

    def _spoil_assigned(self, header: str, line: int) -> None:
        """A block's first line may set a loop variable, and may hold a statement with no comma before it."""
        if re.search(r"\breturn\b", header) or _REACHES_VARIABLES.search(header):
            raise Unreadable("this line is not understood, and may change the case", line)
        if _ASSIGNMENT.search(header):
            targets = re.sub(r"\([^()]*\)(?=\s*=)", "", header)
            names = re.findall(rf"(?<![\w.])({NAME})\s*=(?!=)", targets)
            if len(names) != len(_ASSIGNMENT.findall(header)):
                raise Unreadable("this line is not understood, and may change the case", line)
            for name in names:
                self.workspace.store(name, Unreadable(f"{name} is set by code that is not supported", line))

    def _run(self, statement: Statement, word: str, undecided: Unreadable | None) -> None:
        text, line, _ = statement
        equals = _ASSIGNMENT.search(text)
        if not undecided and re.fullmatch(r"clear(vars)?(\s+\w+)*", text):
            names = text.split()[1:]
            for name in list(self.workspace.variables) if names in ([], ["all"]) else names:
                self.workspace.clear(name)
        elif "(" in text and (call := _REACHES_VARIABLES.search(text)):
            raise Unreadable(f"{call[1] or call[2]} may change the case, and is never run", line)
        elif equals:
            target, source = text[: equals.start()], text[equals.end() :].lstrip()
            line += count_lines(text[: len(text) - len(source)])
            self.workspace.assign(target.strip(), source, line, undecided)
            name = re.split(r"[({]", target)[0].strip()
            self.names[name] = read_names(source, statement.strings) if name == target.strip() and not undecided else ()
            self.names[f"{name} fuel"] = read_names(source, statement.strings, 2) if self.names[name] else ()
        elif text.removesuffix("()") == "define_constants":
            for name in CONSTANTS.keys() & self.workspace.variables.keys():
                self.workspace.clear(name)
        elif not (word in _HARMLESS_COMMANDS or _CALL.fullmatch(text) or self._is_variable(text)):
            remedy = "Remove it, or put % before it if it is a comment."
            raise Unreadable(
                f"{' '.join(text[:40].split())!r} is not understood, and may change the case", line, remedy
            )

    def _is_variable(self, text: str) -> bool:
        return text in self.workspace.variables or bool(self.workspace.fields(text))
