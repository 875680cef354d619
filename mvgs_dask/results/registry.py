"""Every variable that a model stores. Values are in the traits' units unless standardised."""

from typing import NamedTuple

import xarray as xr

from mvgs_storage.common.errors import InputError


class Variable(NamedTuple):
    dimensions: str
    meaning: str
    since: int = 1  # the format that introduced it
    on_demand: bool = False  # only the prediction of new lines reads it, and it can be large

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.dimensions.split())


_ALWAYS = "Always"
# By when a model has them.
GROUPS = {
    _ALWAYS: {
        "line": Variable("line", "Names of the lines"),
        "column": Variable("column", "Label of a trait in an environment"),
        "column_2": Variable("column_2", "The same labels, for matrices"),
        "trait": Variable("column", "Trait of the column"),
        "env": Variable("column", "Environment of the column; empty without environments"),
        "gebv": Variable("line column", "Breeding value, summed over the genetic terms"),
        "n_records": Variable("line column", "Records of the line in the column"),
        "mean": Variable("column", "Mean of the column's records; NaN without records"),
        "scale": Variable("column", "Standard deviation of the records after fixed effects"),
        "genetic_covariance": Variable(
            "column column_2", "Genetic covariance, summed over the genetic terms"
        ),
        "residual_covariance": Variable("column column_2", "Residual covariance at weight 1"),
        "heritability": Variable("column", "Genetic variance over the sum of all variances"),
        "broad_heritability": Variable("column", "The same, of the whole genetic value", 3),
        "term": Variable("term", "Name of a kernel, 'kinship', 'identity' or a random term"),
        "term_kind": Variable("term", "'genetic', 'nonadditive', 'line', 'random' or 'genes'"),
        "term_covariance": Variable("term column column_2", "Covariance of each term"),
        "fixed_effect": Variable("effect", "Estimate of a fixed effect"),
        "effect_name": Variable("effect", "Name of the fixed effect"),
        "effect_column": Variable("effect", "Label of its column"),
        "part_trait": Variable(
            "part", "Trait of each column with records, then of any components", 3
        ),
        "part_env": Variable("part", "Its environment, or the order of its polynomial", 3),
        "sweep_error": Variable("sweep", "Estimated relative error after each sweep"),
    },
    "With markers": {
        "marker": Variable("marker", "Names of the markers used, in the input's order"),
        "chromosome": Variable("marker", "Chromosome; empty if unknown"),
        "position": Variable("marker", "Base-pair position; -1 if unknown"),
        "counted_allele": Variable("marker", "Allele that dosages count; empty if unknown"),
        "other_allele": Variable("marker", "The other allele; empty if unknown"),
        "marker_mean": Variable("marker", "Mean dosage of the genotyped lines"),
        "marker_variance": Variable(
            "marker", "Variance of the dosages; its attributes give ploidy and coding"
        ),
        "marker_effects": Variable("marker column", "Additive effect per counted allele"),
        "line_scores": Variable(
            "line scored_column", "What dosages multiply in a marker's test", 3, on_demand=True
        ),
        "centimorgans": Variable("marker", "Place on the genotypes' map; NaN if unknown", 3),
        "reference_calls": Variable(
            "marker reference_code",
            "Calls of a sample of lines, which carry effects over to a smaller panel",
            3,
            on_demand=True,
        ),
    },
    "With a line effect or non-additive terms": {
        "line_effects": Variable("line column", "Line effect beyond the genetic terms"),
        "genetic_value": Variable("line column", "All genetic terms and the line effect", 2),
    },
    "With further random terms": {
        "solution_term": Variable("solution", "Position of an effect's term", 3),
        "solution_level": Variable("solution", "Its level: a line, or past them a `level_name`", 3),
        "solution_part": Variable("solution", "Position of its part", 3),
        "solution_effect": Variable("solution", "The effect", 3),
        "level_name": Variable("level", "Names of the random factors' levels", 3),
    },
    "With fixed terms that describe the lines": {
        "line_covariates": Variable("line column", "What they add to the line's records", 3),
    },
    "With a curve": {
        "curve_trait": Variable("curve_trait", "Names of the traits", 3),
        "curve_point": Variable("curve_point", "Evenly spaced values of the covariate", 3),
        "curve_summed": Variable("column", "Points of the curve that the column adds up", 3),
        "curve_basis": Variable("curve_point order", "The polynomials there", 3),
        "curve_heritability": Variable("curve_trait curve_point", "The heritability there", 3),
        "curve_coefficient": Variable("line curve_trait order", "Of the breeding value", 3),
        "part_covariance": Variable("part_term part part_2", "Of each term, then the residual", 3),
    },
    "With threshold traits": {
        "category": Variable("category", "Names of the categories, in order", 3),
        "category_trait": Variable("category", "Their trait", 3),
        "category_threshold": Variable("category", "Their upper threshold", 3),
        "liability_offset": Variable("column quantile", "Of the records' non-genetic effects", 3),
    },
    "With a kernel or a kinship": {
        "kernel_name": Variable("kernel", "Name of the term"),
        "coefficients": Variable(
            "kernel line column", "a, with the term's values G a", on_demand=True
        ),
        "kernel_mean": Variable(
            "kernel line", "Row means of the kernel before centring", on_demand=True
        ),
        "kernel_scale": Variable("kernel", "What the centred kernel was divided by"),
        "training_line": Variable("training", "Rows of the lines that new ones are related to"),
        "training_calls": Variable(
            "marker training_code", "Their calls, encoded as in a store", on_demand=True
        ),
    },
    "For hybrids": {
        "parent": Variable("parent", "Names of the hybrids' parents, the genotyped first", 2),
        "parent_genotyped": Variable("parent", "Whether the parent has genotypes", 2),
        "parent_relationship": Variable("parent parent_2", "Their genomic relationships", 2),
        "hybrid_parents": Variable("side line", "Positions of the female and the male", 2),
        "gca": Variable(
            "side parent column", "General combining ability, as female and as male", 2
        ),
        "cross_coefficients": Variable(
            "cross_term line column", "Times a term's relationships, they give its values", 2
        ),
    },
    "With a pedigree": {
        "parent_rows": Variable("line parent", "Rows of the parents; -1 if unknown", 2),
        "inbreeding": Variable("line", "Inbreeding coefficient, by the pedigree", 2),
        "cohort": Variable("line", "Year of birth, or generation", 2),
        "sex": Variable("line", "1 male, 2 female, 0 unknown; absent if none is known", 3),
        "pedigree_column": Variable("pedigree_column", "Names of the file's further columns", 3),
        "pedigree_text": Variable("pedigree_text", "The texts in them", 3),
        "pedigree_cell": Variable("line pedigree_column", "Position of the text; -1 if none", 3),
        "genotyped": Variable("line", "Whether the individual has genotypes", 2),
        "founder_value": Variable("column", "Breeding value of an unknown parent", 2),
        "genotyped_mean": Variable("column", "Value of mean dosages, over the founders'", 2),
        "polygenic_value": Variable("line column", "Breeding value beside the markers", 2),
        "conflict_progeny": Variable("conflict", "Row of one whose markers refute a parent", 2),
        "conflict_parent": Variable("conflict", "Row of that parent", 2),
        "conflict_opposed": Variable("conflict", "Markers with opposite homozygotes", 2),
        "conflict_compared": Variable("conflict", "Markers that both have calls for", 2),
    },
    "With a factor structure": {
        "loadings": Variable("column factor", "Loadings, on principal axes"),
        "specific_variance": Variable("column", "Genetic variance beyond the factors"),
        "variance_explained": Variable("column", "Share of the factors in the genetic variance"),
        "factor_variance_explained": Variable("factor", "Share of each factor"),
        "scores": Variable("line factor", "Factor scores"),
        "scores_pev": Variable("line factor", "Their prediction error variances"),
        "sfa_trait": Variable("sfa_trait", "Names of the traits"),
        "sfa_env": Variable("sfa_env", "Names of the environments"),
        "trait_loadings": Variable("sfa_trait trait_factor", "Loadings over traits"),
        "env_loadings": Variable("sfa_env env_factor", "Loadings over environments"),
        "trait_specific": Variable("sfa_trait", "Specific variances over traits"),
        "env_specific": Variable("sfa_env", "Specific variances over environments"),
    },
    "With doubtful covariates": {
        "covariate_warnings": Variable(
            "column", "Of a new environment's covariates that were not taken as given", 3
        ),
    },
    "With a field trend": {
        "plot_column": Variable("plot", "Position of the plot's column of the model", 2),
        "plot_field_row": Variable("plot", "The plot's row in its field", 2),
        "plot_field_column": Variable("plot", "The plot's column in its field", 2),
        "plot_trend": Variable("plot", "Field trend, less its mean in the field", 2),
        "plot_residual": Variable("plot", "What the whole model leaves of the value", 2),
    },
    "With standard errors": {
        "genetic_se": Variable("column", "Standard error of the genetic variance"),
        "residual_se": Variable("column", "Standard error of the residual variance"),
        "heritability_se": Variable("column", "Standard error of the heritability"),
        "genetic_covariance_se": Variable(
            "column column_2", "Standard error of the genetic covariance"
        ),
        "residual_covariance_se": Variable(
            "column column_2", "Standard error of the residual covariance"
        ),
        "correlation_se": Variable("column column_2", "Standard error of the genetic correlation"),
    },
    "For the checks of records and relatives": {
        "record_row": Variable("record", "Row of the record in the table of phenotypes", 2),
        "record_line": Variable("record", "Position of the record's line", 2),
        "record_column": Variable("record", "Position of the record's column", 2),
        "record_observed": Variable("record", "Value of the record", 2),
        "record_fitted": Variable("record", "The value less its residual", 2),
        "record_studentised": Variable("record", "Studentised residual", 2),
        "record_outlier": Variable("record", "Whether the record is an outlier", 2),
        "record_dropped": Variable("record", "Whether it was left out as one", 2),
        "relatedness": Variable(
            "line projection", "Random genetic values; their products are relationships", 2
        ),
    },
    "With reliabilities": {
        "reliability": Variable("line column", "Reliability of the breeding value"),
        "reliability_se": Variable("line column", "Sampling error of the reliability"),
        "standardised_covariance": Variable(
            "genetic_term fitted_column fitted_column_2",
            "Of each genetic term, over the columns' scales",
        ),
        "kept_sums": Variable(
            "fitted_column kept_sum", "Sums of standardised columns: all, or the traits' means", 2
        ),
        "estimate_covariance": Variable(
            "line kept_pair", "Of the line's estimates of the kept sums; upper triangle", 2
        ),
        "error_covariance": Variable("line kept_pair", "Of their errors; upper triangle", 2),
        "total_reliability": Variable("line column", "Reliability of `genetic_value`", 3),
        "total_estimate_covariance": Variable("line kept_pair", "As above, of `genetic_value`", 3),
        "total_error_covariance": Variable("line kept_pair", "As above, of its errors", 3),
    },
    "With exact reliabilities": {
        "cell_line": Variable("cell", "Row of a line with records in a column", on_demand=True),
        "cell_column": Variable("cell", "Position of that column", on_demand=True),
        "cell_effect_column": Variable(
            "cell_effect", "Column of each fixed or random effect", on_demand=True
        ),
        "cell_line_covariance": Variable(
            "fitted_column fitted_column_2",
            "Standardised covariance of the line effect",
            on_demand=True,
        ),
        "cell_error": Variable(
            "cell_error_entry",
            "Entries of the covariance of the cell means' errors",
            on_demand=True,
        ),
        "cell_error_index": Variable(
            "cell_error_entry axis", "Their rows and columns", on_demand=True
        ),
        "cell_effects": Variable(
            "cell_effects_entry",
            "Entries of the design of the effects on the cells",
            on_demand=True,
        ),
        "cell_effects_index": Variable(
            "cell_effects_entry axis", "Their rows and columns", on_demand=True
        ),
        "cell_precision": Variable(
            "cell_precision_entry", "Entries of the effects' prior precision", on_demand=True
        ),
        "cell_precision_index": Variable(
            "cell_precision_entry axis", "Their rows and columns", on_demand=True
        ),
    },
    "With sampled reliabilities": {
        "draw_effects": Variable(
            "draw marker fitted_column",
            "Estimated marker effects in simulated trials",
            on_demand=True,
        ),
        "draw_errors": Variable("draw marker fitted_column", "Their errors", on_demand=True),
        "draw_coefficients": Variable(
            "draw kernel line fitted_column",
            "Coefficients of kernels in those trials",
            on_demand=True,
        ),
    },
    "With approximate reliabilities": {
        "own_relationship": Variable("line mixture", "The line's relationship with itself", 2),
        "learning_curve": Variable(
            "line node", "Error variance left by relatives with growing information", 2
        ),
        "relatives_group": Variable("line", "Group of relatives nearest to the line", 2),
        "record_precision": Variable(
            "line fitted_column", "Weight of the line's records, net of other effects", 2
        ),
        "sample_line": Variable("sample", "Rows of the lines behind the learning curves", 2),
        "sample_group": Variable("sample", "Their groups of relatives", 2),
        "sample_mixtures": Variable(
            "mixture genetic_term", "Weights of the terms behind each learning curve", 2
        ),
        "group_loadings": Variable(
            "group fitted_column group_axis", "Axes on which a group's errors are independent", 2
        ),
        "group_readings": Variable(
            "group node group_axis", "Turns learning curves into errors on those axes", 2
        ),
        "own_noise": Variable(
            "noise fitted_column fitted_column_2", "Standardised line and residual covariances", 2
        ),
    },
}
VARIABLES = {name: variable for group in GROUPS.values() for name, variable in group.items()}


def check_dataset(dataset: xr.Dataset, source: str) -> None:
    """Refuse a model that lacks a required variable, or has one with other dimensions."""
    for name, variable in VARIABLES.items():
        if name not in dataset.variables:
            if name in GROUPS[_ALWAYS] and variable.since == 1:
                raise InputError(f"The model {source} is incomplete: it has no {name!r}.")
        elif dataset[name].dims != variable.dims:
            raise InputError(
                f"The model {source} is damaged: {name!r} has the dimensions "
                f"{dataset[name].dims}, not {variable.dims}."
            )


def with_descriptions(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with each variable's meaning among its attributes. All must be registered."""
    for name, variable in dataset.variables.items():
        variable.attrs.setdefault("description", VARIABLES[str(name)].meaning)
    return dataset


def markdown_table(n_groups: int | None = None) -> str:
    """docs/formats.md has that of the first two groups."""
    rows = ["| Variable | Dimensions | Meaning | Since format |", "|---|---|---|---|"]
    for when, group in list(GROUPS.items())[:n_groups]:
        rows.append(f"| **{when}** | | | |")
        rows += [
            f"| `{name}` | {' × '.join(own.dims)} | {own.meaning} | {own.since} |"
            for name, own in group.items()
        ]
    return "\n".join(rows)


if __name__ == "__main__":
    print(markdown_table())
