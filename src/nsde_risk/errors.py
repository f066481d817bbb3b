"""Errors that the product raises on purpose; the command line prints them without a traceback."""


class NsdeRiskError(Exception):
    """Base class. The message names the cause and, where there is one, the remedy."""


class InputError(NsdeRiskError, ValueError):
    """A file, a table or a setting cannot be used as given."""


class NumericalError(NsdeRiskError, ArithmeticError):
    """A solver or a training run failed, so there is no result to trust."""
