"""The statements of a MATLAB case file. It is never run, so only a few kinds are understood.

They are assignments, `if` on a constant, `return`, and calls that change no variable. Any other
statement raises a ValueError, unless MATLAB would never reach it.
"""

import re
from collections.abc import Collection, Iterator

from pypsa_ocd.io.arithmetic import evaluate

NOT_RUN = "Code is not run; load the case in MATPOWER, and write it out with savecase."

# After a name or a bracket, an apostrophe transposes. Anywhere else it opens a text.
_TEXT = r"""(?<![\w\])}.'])'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
_TOKEN = r"[%#][^\n]*|\.\.\.[^\n]*\n?|[\[\]{}()]|" + _TEXT
# The lookahead lets the search pass quickly over the numbers, which are nearly all of a file.
_IN_BRACKETS = re.compile(rf"""(?=[%#.\[\]{{}}()'"])(?:{_TOKEN})""")
_OUTSIDE = re.compile(rf"[;,\n]|{_TOKEN}")
_BLOCK_COMMENT = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_FUNCTION = re.compile(r"function\b\s*(?:\[?([\w\s,]*?)\]?\s*=)?")
_KEYWORD = re.compile(r"[a-z_]+\b(?!\s*=[^=])")
_OPENS = ("if", "for", "parfor", "while", "switch", "try")
_CLOSES = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction")
_CONSTANT = re.compile(r"[\s(]*([~!]?)\s*(true|false|[\d.]+)[\s)]*?(?:$|(?<=[\s)])(?=[A-Za-z]))")
_ASSIGNMENT = re.compile(
    r"([A-Za-z]\w*)((?:\s*\.\s*[A-Za-z]\w*)*)\s*([({.][^\n]*?)??([-+*/^]?)(?<![=<>~!])=(?!=)\s*"
)
_COLUMN_NUMBERS = re.compile(r"\[([\w\s,~]*)\]\s*=\s*idx_\w+(\(\))?")
_NAME = re.compile(r"(?<![\w.])[A-Za-z]\w*")
_EMPTY_STRUCT = re.compile(r"struct\s*(\(\s*\))?|\[\s*\]")
_COMMAND = re.compile(r"define_constants|clc|(close|format|warning|more)( +\w+)*")
# Functions and constants that change no variable, whatever they are given.
_HARMLESS = re.compile(
    r"pi|[Ii]nf|NaN|nan|eps|true|false|end|sqrt|abs|min|max|sum|size|length|numel|zeros|ones|eye"
    r"|sparse|repmat|cell|cellstr|struct|num2str|sprintf|fprintf|printf|disp|warning"
)
_SHOWN = 60  # characters of a statement in a message


def read_assignments(text: str, read: Collection[str]) -> dict[str, str]:
    """Return the text that is last assigned to each field of the case.

    The fields in `read` must be assigned whole. The case is the struct that the file returns, or,
    in MATPOWER's version 1, all of its variables.
    """
    statements = list(_statements(_without_block_comments(text)))
    outputs: list[str] = []
    if statements and (header := _FUNCTION.match(statements[0][1])):
        outputs, statements = re.findall(r"\w+", header[1] or ""), statements[1:]
    reached = list(_reached(statements))
    case = _case_variable(outputs, [statement for _, statement in reached])
    fields: dict[str, str] = {}
    variables: set[str] = set()
    for line, statement in reached:
        if _changes_nothing(statement, variables):
            continue
        if numbers := _COLUMN_NUMBERS.fullmatch(statement):
            names = set(re.findall(r"\w+", numbers[1]))
            is_understood = not names & {case, *read}
            variables |= names
        elif found := _ASSIGNMENT.match(_masked(statement)):
            variable, value = found[1], statement[found.end() :]
            path = [variable, *re.findall(r"\w+", found[2])]
            path = path if case is None else path[1:] if variable == case else ["", *path]
            is_whole = len(path) <= 1 and not (found[3] or found[4])
            if not path and is_whole and _EMPTY_STRUCT.fullmatch(value):
                fields.clear()
            elif not path or (path[0] in read and not is_whole):
                changed = ".".join(filter(None, [case, *path[:1]]))
                raise ValueError(f"line {line} changes {changed} with MATLAB code. {NOT_RUN}")
            elif path[0]:
                fields[path[0]] = value
            is_checked_later = bool(path) and path[0] in read
            is_understood = is_checked_later or _is_harmless(f"{found[3] or ''} {value}", variables)
            is_understood &= variable not in ("pi", "sqrt", "Inf", "inf", "NaN", "true", "false")
            variables.add(variable)
        else:
            is_understood = (
                bool(re.fullmatch(r"clear( +all)?|clearvars", statement)) and not variables
            )
        if not is_understood:
            raise _not_understood(line, statement)
    return fields


def _case_variable(outputs: list[str], statements: list[str]) -> str | None:
    """Return the name of the struct that holds the case, or None if its tables are variables."""
    if outputs:
        return None if "bus" in outputs else outputs[0]
    found = (re.match(r"(\w+)\.bus\s*=", statement) for statement in statements)
    structs = {match[1] for match in found if match}
    if len(structs) > 1 and "mpc" not in structs:
        raise ValueError(f"there are {len(structs)} cases. Save one alone.")
    is_mpc = "mpc" in structs or any(statement.startswith("mpc.") for statement in statements)
    return "mpc" if is_mpc else next(iter(structs), None)


def _masked(code: str) -> str:
    """Blank what stands in quotes, so that an equals sign there is not taken for an assignment."""
    has_text = "'" in code or '"' in code
    return re.sub(_TEXT, lambda text: "'" * len(text[0]), code) if has_text else code


def _changes_nothing(statement: str, variables: set[str]) -> bool:
    """Tell whether a statement only prints or sets up the session."""
    first = _NAME.match(statement)
    is_call = first is not None and _HARMLESS.fullmatch(first[0]) is not None
    is_shown = statement in variables
    return (
        is_shown
        or bool(_COMMAND.fullmatch(statement))
        or (is_call and _is_harmless(statement, variables))
    )


def _is_harmless(code: str, variables: set[str]) -> bool:
    """Tell whether code calls nothing that could change a variable. Capitals name columns."""
    code = _masked(code)
    names = set(_NAME.findall(code)) - variables
    assigns = re.search(r"(?<![=<>~!])=(?!=)|\+\+|--", code)
    return not assigns and all(_HARMLESS.fullmatch(name) or name.isupper() for name in names)


def _not_understood(line: int, statement: str) -> ValueError:
    shown = " ".join(statement[: 4 * _SHOWN].split())
    shown = shown if len(shown) <= _SHOWN else shown[:_SHOWN] + "…"
    return ValueError(f"line {line} is not understood, and may change the case: {shown}. {NOT_RUN}")


def _reached(statements: list[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Yield the statements that MATLAB would run, other than those of control flow."""
    blocks: list[str] = []  # each open block is "running", "waiting" for a true branch, or "done"
    pending = statements[::-1]
    while pending:
        line, statement = pending.pop()
        word = found[0] if (found := _KEYWORD.match(statement)) else ""
        rest = statement[len(word) :].strip()
        runs = all(state == "running" for state in blocks)
        if word == "function" or (word == "return" and runs) or (word in _CLOSES and not blocks):
            if word != "return" and blocks:
                break
            if word in _CLOSES and pending and not pending[-1][1].startswith("function"):
                raise _not_understood(line, statement)
            return
        if word in _CLOSES:
            blocks.pop()
        elif word in _OPENS and not runs:
            blocks.append("done")
        elif word == "if" or (word in ("elseif", "else") and blocks):
            state = "waiting" if word == "if" else blocks.pop()
            holds = word == "else"
            if state == "waiting" and not holds:
                holds, rest = _condition(line, statement, rest)
            elif not holds:
                rest = ""
            blocks.append("done" if state != "waiting" else "running" if holds else "waiting")
            pending += [(line, rest)] if rest else []
        elif runs:
            yield line, statement
    if blocks:
        raise ValueError("an 'if' has no 'end'. Is the file cut off?")


def _condition(line: int, statement: str, text: str) -> tuple[bool, str]:
    """Return the value of a constant condition, and the statement that follows on its line."""
    if not (found := _CONSTANT.match(text)):
        raise _not_understood(line, statement)
    value = {"true": 1.0, "false": 0.0}.get(found[2])
    holds = bool(evaluate(found[2]) if value is None else value)
    return holds != bool(found[1]), text[found.end() :]


def _without_block_comments(text: str) -> str:
    """Blank what stands between lines of only %{ and %}. Such comments nest."""
    parts, depth, start = [], 0, 0
    for found in _BLOCK_COMMENT.finditer(text) if "%{" in text or "#{" in text else ():
        if found[1] == "{":
            if not depth:
                parts.append(text[start : found.start()])
                start = found.start()
            depth += 1
        elif depth and not (depth := depth - 1):
            parts.append("\n" * text.count("\n", start, found.end()))
            start = found.end()
    return "".join(parts) + ("" if depth else text[start:])


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield each statement's line and its text, without comments and continuations."""
    text += "\n"
    parts: list[str] = []
    depth, at, start, line = 0, 0, 0, 1
    while found := (_IN_BRACKETS if depth else _OUTSIDE).search(text, at):
        token = found[0]
        parts.append(text[at : found.start()])
        at = found.end()
        if token in (";", ",", "\n"):
            if statement := "".join(parts).strip():
                yield line, statement
            parts, line, start = [], line + text.count("\n", start, at), at
        elif token.startswith("..."):
            parts.append(" ")
        elif token[0] not in "%#":
            depth += (token in "[{(") - (token in "]})")
            if depth < 0:
                raise ValueError(f"line {line} closes a bracket that is not open.")
            parts.append(token)
    if depth:
        target = parts[0].partition("=")[0].strip()
        raise ValueError(f"{target} has no closing bracket, from line {line}. Is it cut off?")
