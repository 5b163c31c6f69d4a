"""Writing to a terminal or a pipe. Users' text is shown as it is: never as markup, never as control codes."""

import sys
from collections.abc import Iterable
from typing import TextIO

from rich.console import Console, RenderableType
from rich.text import Text

_PIPE_WIDTH = 120


def styled(text: str, style: str = "") -> Text:
    shown = "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text)
    return Text.assemble((shown, style))


def console_on(stream: TextIO) -> Console:
    width = None if stream.isatty() else _PIPE_WIDTH
    return Console(file=stream, width=width, markup=False, highlight=False, emoji=False)


def rendered(blocks: Iterable[RenderableType], stream: TextIO) -> str:
    """Blocks with an empty line between them. Text is not wrapped, so that carets stay under their places."""
    console, texts = console_on(stream), []
    for block in blocks:
        with console.capture() as captured:
            console.print(block, soft_wrap=isinstance(block, Text))
        texts.append("\n".join(line.rstrip() for line in captured.get().split("\n")).strip("\n"))
    return "\n\n".join(texts)


def say(*blocks: RenderableType, to: TextIO | None = None) -> None:
    print(rendered(blocks, to or sys.stdout), file=to or sys.stdout, flush=True)


def bullets(heading: str, lines: Iterable[str]) -> Text:
    return Text("\n").join([styled(heading, "bold"), *(styled(f"  - {line}") for line in lines)])


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
