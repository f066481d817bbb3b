"""Errors that the product raises on purpose; the command line prints them without a traceback."""


class NsdeRiskError(Exception):
    """The base of the product's errors. Its message names the cause, and any remedy."""


class InputError(NsdeRiskError, ValueError):
    """A file, a table or a setting cannot be used as given."""


class NumericalError(NsdeRiskError, ArithmeticError):
    """A solver or a training run failed, so there is no result to trust."""
