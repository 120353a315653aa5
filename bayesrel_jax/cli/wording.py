"""How the command reads to a person: words in its help, and letters that the output can carry."""

import codecs
import io
import sys
from typing import Any

from typer.core import TyperCommand, TyperGroup

_SPELL = "bayesrel.spell"


class Command(TyperCommand):
    """A command whose help shows each option's `metavar`, and no name of a Python type."""

    def get_params(self, ctx: Any) -> Any:
        return _without_types(super().get_params(ctx))

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [piece.strip("{}") for piece in super().collect_usage_pieces(ctx)]


class Group(TyperGroup):
    """The same for a group of commands, none of which then fails on a letter in its output."""

    def get_params(self, ctx: Any) -> Any:
        return _without_types(super().get_params(ctx))

    def main(self, *arguments: Any, **options: Any) -> Any:
        # On Windows, output that is redirected is in a code page such as cp1252, with no Greek.
        codecs.register_error(_SPELL, _spell_out)
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors=_SPELL)
        return super().main(*arguments, **options)


def _without_types(parameters: list[Any]) -> list[Any]:
    for parameter in parameters:
        if parameter.param_type_name == "argument":
            # Typer has no setting for this. A version that lacks the method only shows the type.
            parameter.display_type_rich = lambda ctx: None
        elif parameter.metavar is None:
            parameter.metavar = "" if parameter.is_flag else parameter.name.upper()
    return parameters


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    from bayesrel_jax.report.terminal import spell

    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(spell, error.object[error.start : error.end])), error.end
