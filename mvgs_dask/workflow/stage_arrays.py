"""The arrays that the stages around a fit's solver hold, in bytes, from the records' shape."""

from mvgs_dask.engine.footprint import Arrays
from mvgs_dask.options import ModelOptions
from mvgs_dask.workflow.table_shape import Shape

NAME = 90  # bytes of a name as a Python string, with a pointer to it
MATCHING = 500  # bytes for each name while a table's are matched: copies, and hash tables
FOLD_RESULT = 4 * 4  # bytes for each held-out value: two predictions by each of two models
FIELD_ENTRIES = 10  # of a plot in the terms of a trend
FIELD_EFFECTS = 0.9  # of those terms, for each plot


def reading(shape: Shape, lines: int) -> Arrays:
    converted: Arrays = {
        "row numbers, codes and marks": 32 * shape.rows,
        "values": 10 * shape.rows * shape.traits,
        "variables": 12 * shape.rows * shape.variables,
        "matching names": MATCHING * (lines + shape.levels),
    }
    beyond = shape.reshaping - sum(converted.values())
    return converted | {
        "cells, with their pool's slack": 1.1 * shape.text,
        "reshaped cells, or the peak of reshaping": max(0.4 * shape.reshaping, beyond),
    }


def records(shape: Shape) -> Arrays:
    return {"records": shape.rows * (12 + 8 * shape.traits + 8 * shape.variables)}


def design(shape: Shape) -> Arrays:
    return {
        "lines, records, values and weights": 24 * shape.values,
        "X": shape.values * (12 * shape.fixed_terms + 4 * bool(shape.fixed_terms)),
        "codes of random terms": 4 * shape.values * shape.random_terms,
        "names of fixed effects": NAME * shape.fixed_effects,
    }


def building(shape: Shape) -> Arrays:
    """The larger of one column's least squares and the digest of the whole."""
    of_column = 48 + (40 + 36 * shape.fixed_terms if shape.fixed_terms else 0)
    effects = shape.fixed_effects / shape.columns
    aliasing = 3 * 8 * min(effects, 1500) ** 2 + 400 * effects
    return {
        "building": max(of_column * shape.largest + aliasing + 12 * shape.rows, 24 * shape.values)
    }


def judging(shape: Shape, model: ModelOptions) -> Arrays:
    return {
        "P y, residuals, precisions and scores": 18 * shape.values,
        "a column's leverages": shape.largest * (48 + 36 * shape.fixed_terms),
        "an environment's traits side by side": 30
        * shape.largest
        * shape.traits
        * (model.residual == "us"),
    }


def results(shape: Shape, model: ModelOptions, lines: int, markers: int) -> Arrays:
    cells, reliable = lines * shape.columns, model.reliability in ("auto", "approximate")
    return {
        "P y": 4 * shape.values,
        "values and counts of records": cells * (16 if model.line_effect else 8),
        "a product, or else precisions and reliabilities": 8 * cells,
        "relatedness, learning curves and written names": 400 * lines,
        "marker effects, kept and solved": 12 * markers * shape.columns,
        "the sample's genotypes": 1600 * markers * reliable,
        "weights of a column's records": 48 * shape.largest * reliable,
        "covariances and their tables": 200 * shape.columns**2,
        "the table of fixed effects": 300 * shape.fixed_effects,
        "the writers, and tiles of reliabilities": 20e6 + 25e6 * reliable,
    }


def folds(shape: Shape) -> Arrays:
    results = FOLD_RESULT * (2 if shape.fixed_terms else 1)  # with their corrections
    return {"folds": 4 * shape.rows * shape.traits, "predictions": results * shape.values}


def scoring(shape: Shape, lines: int) -> Arrays:
    return {
        "values net of fixed effects": 8 * shape.rows * shape.traits,
        "observed values, predictions and labels": (8 + 9 * 4 + 6 * 2) * shape.values,
        "indices that sort them": 6 * 8 * shape.values,
        "index of names": 60 * lines,
        "the writers": 20e6,
    }


def fields(shape: Shape) -> Arrays:
    return {"bases of the trends": 8 * FIELD_ENTRIES * shape.values}


def pedigree(individuals: int) -> Arrays:
    return {"parents, their order, inbreeding and labels": 100 * individuals}


def parents(shape: Shape) -> Arrays:
    return {"relationships of parents, and within their pools": 12 * shape.parents**2}
