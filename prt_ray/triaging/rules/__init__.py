"""Short rules for where the agent fails, and a box where it does not, each tested on fresh cases.

`fitting` and `clearing` propose a `box` from known verdicts, `search` plays cases to improve and
test it, and `survey` holds what was found.
"""
