"""A campaign's [vary]: dimensions that any subject can have beside its own.

`dimensions` turns the table into a domain, `conditions` splits a case into what each part applies,
and `disturb` adds the wrappers of `physics` and `signals` to an environment.
"""
