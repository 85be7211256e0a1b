"""Faults that the user can mend, and which therefore end in one line and no traceback."""


class InputError(ValueError):
    """A config, a data file or an argument is wrong."""
