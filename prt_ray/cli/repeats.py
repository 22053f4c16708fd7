"""A flag that takes one value and is given twice keeps the last. The user is told."""

import sys
from typing import Any

from typer.core import TyperCommand

from prt_ray.display.wrapping import fitted
from prt_ray.text import printable


class NotingRepeats(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, _, given = self.make_parser(ctx).parse_args(list(args))
        for option in dict.fromkeys(given):
            takes_one = not (option.multiple or getattr(option, "is_flag", True))
            if takes_one and given.count(option) > 1:
                note = (
                    f"Note: {option.opts[0]} takes one value and was given {given.count(option)} "
                    f"times, so only the last is used: {values[option.name]}"
                )
                print(fitted(printable(note), sys.stderr), file=sys.stderr)
        return super().parse_args(ctx, args)
