"""A job for the tests of workers, in a module that imports nothing slow."""

import logging
import os

from nsde_risk.errors import InputError


def run(code, report):
    names = {"report": report, "os": os, "logging": logging, "InputError": InputError}
    exec(code, names)
    return names.get("result")
