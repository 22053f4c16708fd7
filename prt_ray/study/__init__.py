"""A study: generators compared over repeats, from its plan to its page."""
