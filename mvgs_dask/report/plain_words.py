"""The codes of options and summaries, in words that a colleague knows."""

import re
from collections.abc import Mapping
from typing import Any

from mvgs_dask.report.svg import shortened

_METHODS = {
    "mlgs": "MLGS (REML with priors)",
    "pegs": "PEGS (fast approximate variances)",
    "thgs": "THGS (fast approximate variances)",
}
_GENETIC = {
    "auto": "chosen from the data",
    "auto: one variance": "",
    "us": "one for each pair (unstructured)",
    "diag": "none, each trait and environment is fitted alone",
    "cs": "one common correlation (compound symmetry)",
}
_RESIDUAL = {
    "diag": "independent, with a variance for each trait and environment",
    "common": "independent, with one variance for each trait",
    "us": "correlated between the traits of a plot",
}
_SCHEMES = {
    "cv1": "new lines",
    "cv2": "tested lines in other environments",
    "cv0": "new environments",
    "forward": "later records from earlier ones",
}
_ROLES = {"line": "Lines", "env": "Environments", "traits": "Traits"}
_MOST_TEXT = 400


def model_in_words(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The method, the genetic correlations and the residuals, as headings and texts."""
    method, residual = str(summary.get("method") or ""), str(summary.get("residual") or "")
    parts = {
        "Method": _METHODS.get(method, method.upper()),
        "Genetic correlations": _genetic(str(summary.get("covariance") or "")),
        "Residuals": _RESIDUAL.get(residual, residual),
    }
    return [(heading, text) for heading, text in parts.items() if text]


def scheme_in_words(scheme: str | None) -> str:
    """What a cross-validation predicts."""
    return f"{_SCHEMES[scheme]} ({scheme})" if scheme in _SCHEMES else scheme or ""


def columns_in_words(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Which columns of the phenotypes became what. Older models do not say."""
    columns = summary.get("columns") or {}
    pairs = []
    for role, heading in _ROLES.items():
        if names := columns.get(role):
            pairs.append((heading, names if isinstance(names, str) else ", ".join(names)))
    if left_out := columns.get("left_out"):
        pairs.append(("Not used", "; ".join(f"{name} ({why})" for name, why in left_out.items())))
    return [(heading, shortened(text, _MOST_TEXT)) for heading, text in pairs]


def index_in_words(index: Mapping[str, float]) -> str:
    """Such as 1 × yield − 0.5 × height."""
    terms = [
        f"{'−' if weight < 0 else '+'} {abs(weight):g} × {name}" for name, weight in index.items()
    ]
    return shortened(" ".join(terms).removeprefix("+ "), _MOST_TEXT)


def _genetic(text: str) -> str:
    if text in _GENETIC:
        return _GENETIC[text]
    if factors := re.fullmatch(r"fa(\d+)", text):
        return f"factor analytic, with {_factors(factors[1])}"
    if factors := re.fullmatch(r"sfa(\d+),(\d+)", text):
        return (
            f"factor analytic, {_factors(factors[1])} for traits and {factors[2]} for environments"
        )
    return text.removeprefix("auto: ")


def _factors(count: str) -> str:
    return f"{count} factor{'' if count == '1' else 's'}"


def gains_in_words(ranking: Mapping[Any, Any]) -> str:
    """From the `attrs` of a ranking; empty if they are lost."""
    gains = ", ".join(
        f"{name} {gain:+.3g}" for name, gain in ranking.get("expected_gain", {}).items()
    )
    return (
        gains
        and f"Expected gain of the best {ranking['n_chosen']:,} over the mean of all: {gains}."
    )
