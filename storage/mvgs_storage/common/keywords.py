"""What holds for the whole of a call: who makes it, and the encoding of their files.

Messages name options as flags. For a Python caller they are reworded as keywords.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

JOB_VARIABLE = "MVGS_JOB"  # set by job scripts; the same in every restart of one job
_caller: ContextVar[str | None] = ContextVar("caller", default=None)
declared_encoding: ContextVar[str | None] = ContextVar("encoding", default=None)
_KEYWORDS = {
    "trait": "traits",
    "kernel": "kernels",
    "environment": "environments",
    "check": "checks",
    "workers": "client",
    "scheduler": "client",
}
_PHRASES = {
    "--overwrite in place of --resume": "an empty checkpoint folder",
    "--overwrite to start afresh": "an empty checkpoint folder to start afresh",
    "run the same command with --resume": "call again with the same checkpoint folder",
    "give --resume": "go on from a checkpoint folder",
    "give - for GENOTYPES": "give None for the genotypes",
    "--index TRAIT=WEIGHT,...": "index={trait: weight, ...}",
    "--no-line-effect": "line_effect=False",
    "try --line-effect": "try line_effect=True",
}
# Words that are an option's value when they follow its flag.
_VALUES = (
    r"auto|pegs|thgs|mlgs|reml|us|diag|cs|s?fa\d[\d,]*\d?|common|identity|exact|approximate|sampled"
    r"|none|evd|direct|pcg|spectral|markers|cv\d|forward|drop|warn|keep|first|merge|dominance|gaussian"
    r"|rows|columns|GT|DS|gt|ds|total|f1|dh|fitted|founders|cp\d+|utf-16-le|\d+[MG]i?B"
)
# What stands in quotes is the user's own text, and what stands in backticks is a command.
_FLAG = re.compile(
    rf"""(?<!\w)'[^']*'|`[^`]*`"""
    rf"""|(?<![^\s(])--([a-z][a-z-]*[a-z])(?:=([^\s,;)]*[^\s,;).])| ({_VALUES})\b)?"""
)


def for_caller(message: str) -> str:
    """The message in the words of whoever is calling."""
    if _caller.get() != "python":
        return message
    for phrase, words in _PHRASES.items():
        message = message.replace(phrase, words)
    return _FLAG.sub(_keyword, message)


@contextmanager
def called_from(caller: str) -> Iterator[None]:
    """Note who calls, "python" or the "command line". The outermost caller counts."""
    token = _caller.set(_caller.get() or caller)
    try:
        yield
    finally:
        _caller.reset(token)


@contextmanager
def encoded_as(encoding: str | None) -> Iterator[None]:
    """Read text that is not UTF-8 in this encoding. None leaves that of an outer call."""
    token = declared_encoding.set(encoding or declared_encoding.get())
    try:
        yield
    finally:
        declared_encoding.reset(token)


def public(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A call whose errors and warnings name keywords, unless a command makes it.

    Its keyword `encoding` is taken here, and holds for every file that the call reads.
    """

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        encoding: Any = keywords.pop("encoding", None)
        with called_from("python"), encoded_as(encoding):
            try:
                return function(*arguments, **keywords)
            except ValueError as error:  # InputError among them
                if error.args and isinstance(error.args[0], str):
                    error.args = for_caller(error.args[0]), *error.args[1:]
                raise

    return call


def _keyword(match: re.Match[str]) -> str:
    if match[1] is None:
        return match[0]
    value = match[2] or match[3]
    return _KEYWORDS.get(match[1], match[1].replace("-", "_")) + (f'="{value}"' if value else "=")
