"""Check what callers pass, so that a slip in a notebook gets the product's own error."""

import datetime
import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, ParamSpec, TypeAlias, TypeVar

import numpy as np

from nsde_risk.errors import InputError
from nsde_risk.io.contracts.names import underlying_name
from nsde_risk.io.tables.dates import day_first_proofs, is_ambiguous, parse_date
from nsde_risk.store.model import load_model
from nsde_risk.store.saved import SavedModel
from nsde_risk.validation import convert, parameters, refuse_unknown

Keys = Mapping[str, Any] | None
"""Config keys of one group without its prefix, such as ``{"day_first": True}``."""
Day: TypeAlias = str | datetime.date | np.datetime64
"""Such as ``"2024-01-31"``. A ``pandas.Timestamp`` is a ``datetime.date``."""
StressPeriod: TypeAlias = Sequence[Day] | Literal["worst"]
Model: TypeAlias = SavedModel | str | Path
"""A fitted model, its folder, or the run folder that holds it."""

_P = ParamSpec("_P")
_T = TypeVar("_T")
_Request = TypeVar("_Request")


def names_checked(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Make a function raise ``InputError`` for a misspelt argument, and suggest the nearest."""

    @wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        refuse_unknown(kwargs, parameters(function))
        return function(*args, **kwargs)

    return checked


def arguments_of(
    request_class: Callable[_P, _Request],
) -> Callable[[Callable[[_Request], _T]], Callable[_P, _T]]:
    """Let a function of one request be called with the fields of the request's dataclass.

    Those fields become its signature, for ``help``, type checkers and the command line alike.
    """

    def decorate(function: Callable[[_Request], _T]) -> Callable[_P, _T]:
        fields = parameters(request_class)

        @wraps(function)
        def with_fields(*args: _P.args, **kwargs: _P.kwargs) -> _T:
            refuse_unknown(kwargs, fields)
            return function(request_class(*args, **kwargs))

        return_type = inspect.signature(function).return_annotation
        signature = inspect.Signature(list(fields.values()), return_annotation=return_type)
        with_fields.__signature__ = signature  # type: ignore[attr-defined]
        with_fields.__annotations__ = {name: field.annotation for name, field in fields.items()}
        return with_fields

    return decorate


def as_whole_number(value: object, key: str, least: int, most: int | None = None) -> int:
    """Return the argument named ``key`` as an integer from ``least`` to ``most``, or refuse it."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if least <= number and (most is None or number <= most):
            return number
    bounds = f"of {least} or more" if most is None else f"from {least} to {most:,}"
    raise InputError(f"{key} must be a whole number {bounds}, not {value!r}.")


def as_number(value: object, key: str, example: float) -> float:
    """Return the argument named ``key`` as a float, or refuse it and show ``example``."""
    if not isinstance(value, Real) or isinstance(value, bool):
        raise InputError(f"{key} must be a number such as {example:g}, not {value!r}.")
    return float(value)


def as_day(value: object, key: str) -> np.datetime64:
    """Return a date from text, or from any of Python's, NumPy's and pandas' types.

    Text whose day and month could be either way round is refused.
    """
    is_day_first = False not in day_first_proofs([value])
    date = None if is_ambiguous(value) else parse_date(value, is_day_first)
    if date is None:
        raise InputError(f"{key} must be a date like 2024-01-31, not {value!r}.")
    return np.datetime64(date, "D")


def underlying_names(names: str | Sequence[str]) -> tuple[str, ...]:
    """Return one name or several as a tuple, spelt as the readers of files spell them."""
    if isinstance(names, str):
        names = [names]
    return tuple(underlying_name(str(name)) for name in names)


def proxy_names(proxies: object) -> dict[str, str]:
    """Return the proxy chosen for each underlying, both spelt as the readers spell them."""
    pairs = convert(proxies, Mapping[str, str] | None, "proxies") or {}
    names = {underlying_name(name): underlying_name(proxy) for name, proxy in pairs.items()}
    for name, proxy in names.items():
        if proxy in ("", name):
            raise InputError(f"proxies must give {name} another underlying, as in {{{name}:SPX}}.")
    return names


def as_model(model: Model) -> SavedModel:
    """Return a fitted model as it is, or load it from its folder."""
    if not isinstance(model, SavedModel | str | Path):
        raise InputError(f"model is a fitted model or its folder, not {type(model).__name__}.")
    return model if isinstance(model, SavedModel) else load_model(model)
