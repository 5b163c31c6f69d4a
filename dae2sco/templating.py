"""The one way in which the files of `templates` are loaded."""

from collections.abc import Callable, Mapping
from typing import Any

import jinja2

from dae2sco.resources import resource


def template(name: str, filters: Mapping[str, Callable[..., Any]], autoescape: bool = False) -> jinja2.Template:
    """An undefined variable is an error, and a line that holds only a block tag leaves no trace."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(resource("templates")),
        autoescape=autoescape,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(filters)
    return environment.get_template(name)
