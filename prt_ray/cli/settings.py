"""settings."""

import inspect
import json
import shutil
import textwrap


def settings() -> None:
    """List the settings of a campaign file, which are the keys of --set too."""
    from prt_ray.campaign.settings import Campaign
    from prt_ray.display.terminal import say

    width = min(shutil.get_terminal_size().columns, 100)
    for name, field in Campaign.model_fields.items():
        has_default = field.default not in (None, [], {})
        default = f" = {json.dumps(field.default)}" if has_default else ""
        say(f"{field.alias or name}{default}")
        say(
            textwrap.indent(
                textwrap.fill(inspect.cleandoc(field.description or ""), width - 4), "    "
            )
        )
