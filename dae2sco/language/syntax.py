"""Model text to a tree of nodes that remember their places."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache

import lark
from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedInput

from dae2sco.errors import InputError, Location
from dae2sco.language import limits
from dae2sco.language.text import MINUS_SIGNS, locate, suggestion
from dae2sco.prebuilt import prebuilt
from dae2sco.resources import resource

_PASTED = (
    MINUS_SIGNS
    | dict.fromkeys(map(ord, "\t\f\v\xa0\u2002\u2003\u2007\u2009\u200b\u202f\u3000\ufeff"), " ")
    | dict.fromkeys(map(ord, "×·⋅∗"), "*")
)
_LAYOUT = re.compile(r"""#[^\n]*|"(?:\\"|[^"\n])*"|'[^'\n]*'|[“„][^“”"\n]*[”“"]|‘[^’\n]*’|[][(){}\n]""")
_WORDS = re.compile(r""""(?:\\"|[^"\n])*"|'[^'\n]*'|\w+|[^ ]""")
_BLOCK = re.compile(r"(?:^|;) *(?:disturbance +\w|certificate$)")
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_STATEMENTS = (
    *("model", "data", "set", "const", "param", "decision", "state", "algebraic", "input", "let"),
    *("minimize", "maximize", "subject to", "always", "finally", "relative", "disturbance", "certificate"),
    *("time", "caveat", "uncertain"),
)
_UNITS = {
    prefix + unit
    for prefix in ("", *"numµμckMG")
    for unit in ("s", "m", "g", "A", "V", "W", "F", "H", "J", "K", "N", "L", "Hz", "Pa", "Nm", "VA", "ohm", "Ω", "mol")
} | {"pu", "min", "h", "rad", "deg", "rpm", "bar", "days", "°"}
RUN_ON = "a statement ends with its line; to continue it, put the expression in ( )"


@dataclass(frozen=True)
class Source:
    path: str
    text: str

    def error(self, cause: str, start: int, hint: str, length: int = 1) -> InputError:
        return InputError(cause, locate(self.path, self.text, start, length), hint)


@dataclass(frozen=True, eq=False)
class Node:
    """A rule of the grammar with its `children`, or a token (in capitals) with its `text`."""

    kind: str
    text: str
    children: tuple["Node", ...]
    source: Source = field(repr=False)
    start: int
    end: int
    depth: int = 0

    def __getitem__(self, position: int) -> "Node":
        return self.children[position]

    @property
    def location(self) -> Location:
        return locate(self.source.path, self.source.text, self.start, self.end - self.start)

    @property
    def written(self) -> str:
        """The node's text for a message: on one line, and cut short."""
        text = " ".join(self.source.text[self.start : self.end].split())
        return text if len(text) <= 60 else text[:57] + "..."

    def error(self, cause: str, hint: str) -> InputError:
        return InputError(cause, self.location, hint)

    def part(self, kind: str) -> "Node | None":
        """The only child of this kind, if there is one."""
        found = [child for child in self.children if child.kind == kind]
        if len(found) > 1:
            raise found[1].error(f"this statement already has '{found[0].written}'", "keep one of the two")
        return found[0] if found else None

    @property
    def description(self) -> str:
        found = self.part("description")
        return found[0].text if found else ""


def parse_text(text: str, path: str, start: str = "file") -> Node:
    """The tree of a model file, or of one `value`."""
    source = Source(path, text)
    if len(text) > limits.MODEL_BYTES:
        cause = f"the text is larger than the limit of {limits.MODEL_BYTES / 1e6:g} MB"
        raise InputError(cause, Location(path), "keep large tables in data files")
    plain = _one_statement_a_line(source)
    for line in re.finditer(r"[^\n;]+", plain):  # parsing such a statement would take seconds
        if len(re.findall(r"[\w)\]] *[-+*/^]", re.sub(r"[0-9][eE][-+]", "", line[0]))) > limits.OPERATIONS:
            cause = f"this statement has more operations than the limit of {limits.OPERATIONS:,}"
            raise source.error(cause, line.start(), "use sum( ) over a set")
    try:
        return _nodes(_parser().parse(_conditionals_marked(_finally_marked(plain)), start=start), source)
    except UnexpectedInput as error:
        raise _syntax_error(error, source, plain) from None


@cache
def _parser() -> Lark:
    grammar = resource("grammar", "dae.lark").read_text(encoding="utf-8")

    def tables() -> bytes:
        parser = Lark(
            grammar, parser="lalr", start=["file", "value"], propagate_positions=True, maybe_placeholders=False
        )
        parser.save(file := io.BytesIO())
        return file.getvalue()

    return Lark.load(io.BytesIO(prebuilt("parser", f"{lark.__version__} {grammar}", tables)))


def _one_statement_a_line(source: Source) -> str:
    """The text with comments, and line breaks inside brackets, blanked out. Every character keeps its place."""
    text = source.text.translate(_PASTED)
    pieces: list[str] = []
    opened: list[tuple[int, bool]] = []  # where each open bracket is, and whether it opens a block of lines
    done = 0
    for match in _LAYOUT.finditer(text):
        mark, start = match.group(), match.start()
        pieces.append(text[done:start])
        done = match.end()
        if mark[0] == "#" or (mark == "\n" and opened and not opened[-1][1]):
            mark = " " * len(mark)
        elif mark in _CLOSING:
            block = mark == "{" and not opened and _heads_a_block("".join(pieces[-200:]))
            opened.append((start, block))
            if len(opened) > limits.NESTING:
                raise _too_deep(source, start)
        elif mark in _CLOSING.values():
            _close(source, opened, start)
        elif mark != "\n":
            quote = "'" if mark[0] in "'‘" else '"'
            mark = quote + source.text[start + 1 : done - 1] + quote
        pieces.append(mark)
    if opened:
        bracket = text[opened[-1][0]]
        raise source.error(f"this '{bracket}' is never closed", opened[-1][0], f"add the '{_CLOSING[bracket]}'")
    return "".join(pieces) + text[done:]


def _finally_marked(plain: str) -> str:
    """Marks `finally` before a sign or a bracket as the keyword, unless the model declares a name `finally`."""
    if re.search(r"(?m)(^|;) *(const|param|uncertain|decision|state|algebraic|input|let) +finally\b", plain):
        return plain
    return re.sub(r"(?m)((?:^|;) *)f(?=inally *[-+(])", "\\1\0", plain)


def _conditionals_marked(plain: str) -> str:
    """Marks each `if` that has an `else` with a NUL character, so that the parser can tell it from a filter."""
    if "else" not in plain:
        return plain
    letters, waiting, operand = list(plain), [list[int]()], False  # for each open bracket, where its `if`s are
    for match in _WORDS.finditer(plain):
        word = match.group()
        if word in _CLOSING:
            waiting.append([])
        elif word in _CLOSING.values():
            waiting.pop()
        elif word in ("\n", ";", ","):
            waiting[-1] = []
        elif word == "if" and operand:
            waiting[-1].append(match.start())
        elif word == "else" and operand and waiting[-1]:
            letters[waiting[-1].pop()] = "\0"
        infix = operand and word in ("if", "else", "for", "in", "and", "or", "guess")
        operand = not infix and word != "not" and bool(re.match(r"""[\w"')\]}.]""", word))
    return "".join(letters)


def _heads_a_block(before: str) -> bool:
    return bool(_BLOCK.search(before.rstrip().rpartition("\n")[2]))


def _close(source: Source, opened: list[tuple[int, bool]], start: int) -> None:
    mark = source.text[start]
    if not opened:
        raise source.error(f"this '{mark}' closes nothing", start, "remove it, or add the opening bracket")
    first, _ = opened.pop()
    bracket = source.text[first]
    if _CLOSING[bracket] != mark:
        line = locate(source.path, source.text, start).line
        cause = f"this '{bracket}' is still open at the '{mark}' on line {line}"
        raise source.error(cause, first, f"close it with '{_CLOSING[bracket]}'")


def _too_deep(source: Source, start: int) -> InputError:
    cause = f"this is nested deeper than the limit of {limits.NESTING} levels"
    return source.error(cause, start, "write the expression with fewer brackets, signs and powers")


def _nodes(root: Tree, source: Source) -> Node:
    made: dict[int, Node] = {}
    for tree in root.iter_subtrees():
        children = tuple(_leaf(item, source) if isinstance(item, Token) else made[id(item)] for item in tree.children)
        start, end = getattr(tree.meta, "start_pos", 0), getattr(tree.meta, "end_pos", 0)
        depth = 1 + max((child.depth for child in children), default=0)
        if depth > limits.NESTING + 4:  # the statement around an expression takes up to four levels
            raise _too_deep(source, start)
        made[id(tree)] = Node(str(tree.data), "", children, source, start, end, depth)
    return made[id(root)]


def _leaf(token: Token, source: Source) -> Node:
    text = token[1:-1].replace('\\"', '"') if token.type == "STRING" else str(token)
    return Node(token.type, text, (), source, token.start_pos or 0, token.end_pos or 0)


def _syntax_error(error: UnexpectedInput, source: Source, plain: str) -> InputError:
    if isinstance(error, UnexpectedCharacters):
        start, expected = error.pos_in_stream or 0, set(error.allowed or ())
    else:
        token = error.token  # type: ignore[attr-defined]
        start = len(plain.rstrip()) if token.type == "$END" else token.start_pos
        expected = set(error.interactive_parser.accepts())  # type: ignore[attr-defined]
    match = re.compile(r"\w+|[<>=!]=|\S").match(plain, start)
    found = match.group() if match else ""
    line = plain.rfind("\n", 0, start) + 1
    words = plain[line:start].split()
    if len(words) == 1 and words[0].isidentifier() and found.isidentifier() and "COLON" in expected:
        hint = suggestion(words[0], _STATEMENTS, f"statements start with {', '.join(_STATEMENTS)}, or are equations")
        return source.error(f"unknown statement '{words[0]}'", plain.index(words[0], line), hint, len(words[0]))
    shown = found[:40] if found.isprintable() else ascii(found)[1:-1]
    cause = f"unexpected '{shown}'" if found else "the statement ends too early"
    return source.error(cause, start, _advice(found, expected, plain[line:start].rstrip()), max(1, len(found)))


def _advice(found: str, expected: set[str], before: str) -> str:
    if found == '"' and "STRING" in expected:
        return "close the quotation on the same line"
    if found == "'":
        return "write a derivative as der(x), and text between double quotes"
    if found == "%" or (found == "/" and (not before or before.endswith("/"))):
        return "a comment starts with #"
    if "_JUMP" in expected:
        return "a line of a disturbance starts with 'jump:', 'during DURATION:' or 'after:'"
    if not before and found in ("*", "/", "^", "for", "if"):
        return RUN_ON
    if "NUMBER" in expected and "KIND" not in expected:
        return "a number, a name or '(' should come here" + ("" if found else f"; {RUN_ON}")
    if found == "," and before[-1:].isdigit() and "_END" in expected:
        return "write decimals with a point, and a list in [ ]"
    if found == "else":
        return "write a conditional as A if CONDITION else B"
    if "TIMES" in expected and found in _UNITS and re.search(r"(?<![\w.])[0-9.][0-9.eE+-]*$", before):
        return f'numbers have no units: leave it out, or say it in a description, as "{found}". A product needs its *'
    if "TIMES" in expected and (found[:1].isalnum() or found == "(") and found not in ("for", "if", "in", "guess"):
        return suggestion(found, ["guess"], "an operator may be missing: write a product as 2 * x")
    names = {"NAME": "a name", "COLON": "':'", "_EQUALS": "'='", "_IN": "'in'", "LSQB": "'['", "COMMA": "','"}
    names |= {"RPAR": "')'", "RSQB": "']'", "LBRACE": "'{'", "SIGN": "an operator", "_END": "the end of the line"}
    wanted = [name for kind, name in names.items() if kind in expected]
    return f"expected {' or '.join(wanted)}" if wanted and "KIND" not in expected else "remove it"


def free_names(node: Node, bound: frozenset[str] = frozenset()) -> Iterator[Node]:
    """The names that `node` uses and does not bind as indices."""
    if node.kind == "NAME":
        if node.text not in bound:
            yield node
        return
    if node.kind == "element":
        yield node[0]
    for child in node.children:
        if child.kind in ("loops", "domain"):
            bound |= index_names(child)
        elif child.kind == "parameters":
            bound |= {item.text for item in child.children}
    for child in node.children[1 if node.kind in ("call", "element") else 0 :]:
        if child.kind in ("binder", "axis") and child[-1].kind == "NAME":
            yield child[-1]
        else:
            yield from free_names(child, bound)


def called_names(node: Node) -> Iterator[Node]:
    if node.kind == "call":
        yield node[0]
    for child in node.children:
        yield from called_names(child)


def index_names(loops: Node) -> frozenset[str]:
    """The names in the patterns of `for` clauses or of a declaration's brackets."""
    patterns = [clause[0] for clause in loops.children if len(clause.children) == 2]
    return frozenset(item.text for pattern in patterns for item in components(pattern) if item.kind == "NAME")


def pattern_parts(node: Node) -> Iterator[Node]:
    """The names in all patterns of several parts that an expression holds."""
    for clause in node.children if node.kind == "loops" else ():
        if len(clause.children) == 2 and clause[0].kind == "tuple":
            yield from (item for item in components(clause[0]) if item.kind == "NAME")
    for child in node.children:
        yield from pattern_parts(child)


def components(node: Node) -> tuple[Node, ...]:
    """The items of a tuple, nested ones too; anything else is its own only item."""
    return tuple(item for child in node.children for item in components(child)) if node.kind == "tuple" else (node,)
