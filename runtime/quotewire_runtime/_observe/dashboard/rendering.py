"""Templates in which all text stays text."""

from functools import partial

import jinja2
from markupsafe import Markup

from quotewire_runtime._base.amounts import counted, dollars, duration, percent, utc
from quotewire_runtime._base.text import printable


def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(str(__package__), ""),
        autoescape=True,
        finalize=_as_text,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "dollars": dollars,
        "duration": partial(duration, micro="\N{MICRO SIGN}s"),
        "counted": counted,
        "percent": percent,
        "utc": lambda at_ms, form: utc(at_ms).strftime(form),
    }
    return environment.get_template(name)


def _as_text(value: object) -> object:
    """Escaping leaves the characters that reorder or hide text, so those are spelt out."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value
