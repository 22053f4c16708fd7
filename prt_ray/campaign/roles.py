"""What a setting may change. Each field of `Campaign` is marked with its roles.

Whatever compares two campaigns, or carries settings from one to another, asks for a role and
keeps no list of names.
"""

from enum import Flag, auto


class Role(Flag):
    EPISODE = auto()
    """It can change the result of a given case. `diff` warns if two runs differ in it."""
    AGENT = auto()
    """It belongs to one agent, and another agent does not inherit it."""
    BOX = auto()
    """It shapes the domain. With an earlier run it asks for new cases, if the domain changes."""
    SEARCH = auto()
    """It chooses among the domain's cases. With an earlier run it asks for new ones."""
    METHOD = auto()
    """It belongs to one generator, so each generator of a study may have its own."""
    REPEAT = auto()
    """A study chooses it for each of its runs."""
    ADJUSTABLE = auto()
    """It changes no stored row, so it may change when a run resumes."""
    FILE = auto()
    """It says where an input lay. A stored run knows its inputs by their content."""
