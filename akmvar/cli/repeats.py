"""Options that are given more than once: lists add up, and any other repeat gets a warning."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import click

from akmvar.cautions import Caution

_KEY = "akmvar.repeated"
_REPEATED = "$option was given more than once, and only the last was used."


class ListOption(click.Option):
    """Its repeats are joined into one text, with `mark` between them, and perhaps in brackets."""

    def __init__(
        self, names: Sequence[str], mark: str = ",", brackets: bool = False, **settings: Any
    ) -> None:
        def join(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> str | None:
            form = "({})" if brackets and len(texts) > 1 else "{}"
            return mark.join(form.format(text) for text in texts if text.strip()) if texts else None

        super().__init__(names, multiple=True, callback=join, **settings)


class Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        given = Counter(self.make_parser(ctx).parse_args(list(args))[2])
        ctx.meta[_KEY] = [
            Caution.of(
                "data.repeated_option", _REPEATED, option="/".join(p.opts + p.secondary_opts)
            )
            for p, count in given.items()
            if count > 1 and not p.multiple
        ]
        return super().parse_args(ctx, args)


def repeated() -> list[Caution]:
    """The warnings about the running command's options."""
    return click.get_current_context().meta[_KEY]
