"""What the name of a column says about it. A name is a hint, to be checked against the cells."""

import re

_NUMBERED = r" ?(db ?id|id|no|nr|num|number|code|name)?"
_OF_PLOTS = r"rep|replicate|replication|i?block|blk|plot|row|col|column|range|pass|set|pen|batch"
_OF_TRIALS = r"year|yr|season|trial|site|loc|location|env|environment|experiment"
_OF_PARENTS = r"sire|dam|pat|mat"

_LINES = re.compile(
    r"<trait>|iid|gid|id|name|taxa|taxon|(line|geno(type)?|gen|variety|cultivar|strain|clone|ril|"
    r"inbred|hybrid|accession|germplasm|individual|animal|sample|entry)s? ?(id|name|code)?"
)
_LABELS = re.compile(
    rf"({_OF_PLOTS}|{_OF_TRIALS}|{_OF_PARENTS}|entry|family|fam|herd|sex|generation|id|index|fid|"
    rf"sid|accession|germplasm|genotype|line|study){_NUMBERED}|code|(ear ?)?tag|"
    r"(.* )?(id|uu?id|gid|key|barcode)|.*(db|unit|lot|program|stock)id"
)
_PLOTS = re.compile(
    rf"(\w+ )?({_OF_PLOTS}|repetition|bloc|sub ?(plot|block)|tier|bed|tray|cage){_NUMBERED}|"
    rf"(observation|experimental) ?unit{_NUMBERED}"
)
_GROUPS = re.compile(  # unlike a year or a row, these have no order
    r"(rep|replicate|replication|i?block|blk|set|pen|batch|trial|site|loc|location|env|environment|"
    rf"experiment|study|family|fam|herd|flock|farm|hys|sire|dam){_NUMBERED}"
)
_COUNTERS = re.compile(r"no|nr|n|num|number|#|obs|order|record|serial|seq|s no|sl no|x|y|index")
_TRIALS = re.compile(
    rf"(\w+ )?({_OF_TRIALS}|environ|expt|study|place|field|station|farm|sheet|treatment|trt)"
    + _NUMBERED
)
_PARENTS = re.compile(
    rf"({_OF_PARENTS}|father|mother|(fe)?male|parent ?[12]?|p[12]|mgs|tester|family|fam){_NUMBERED}"
)
_TRAITS = re.compile(
    r"\b(yield|yld|gy|height|ht|ph|protein|prot|oil|starch|moisture|lodging|weight|wt|tkw|tgw|"
    r"biomass|flowering|heading|anthesis|silking|maturity|dth|dtf|milk|fat|dbh|diameter|length|"
    r"score|brix|dry matter|severity)\b"
)
_ERRORS = re.compile(r"(.* )?(std ?err(or)?|standard error|sem)( .*)?")
_STATISTIC = r"se|sd|std|stdev|cv|var|pev|rel|reliability"
_PLACES = re.compile(r"lat|latitude|lon|longitude|time ?stamp")
_TRIAL_DATES = re.compile(r"date|.*(sow|planted|planting|harvest|birth|born|observ|record).*")
_BREEDBASE_FIELDS = frozenset({"plantNumber", "plotWidth", "plotLength", "fieldSize"})
_TRAIT_NAMES = re.compile(
    r"((observation|obs) )?(traits?|variable|parameter|measure|character|phenotype)( ?name)?"
)
_VALUES = re.compile(r"((trait|observation|obs|phenotype|phenotypic) ?)?values?|observation|result")

# Even a large table keeps these unused columns, since they may show that its rows differ in kind.
TELLING_NAMES = ("trait", "variable", "observationVariableName", "observationLevel", "treatment")


def words(name: str) -> str:
    """'plotNumber', 'plot_number' and 'Plot Number.' are all 'plot number'."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[ ._-]+", " ", name)
    return " ".join(spaced.casefold().split())


def is_unnamed(name: str) -> bool:
    return re.fullmatch(r"(Unnamed: \d+)?", name) is not None


def names_lines(name: str) -> bool:
    return _LINES.fullmatch(words(name)) is not None


def names_labels(name: str) -> bool:
    """Whether whole numbers under this name label things and measure nothing."""
    return name in _BREEDBASE_FIELDS or _LABELS.fullmatch(words(name)) is not None


def names_plots(name: str) -> bool:
    """Whether this is a plot, or a group of them within a trial."""
    return name == "plantNumber" or _PLOTS.fullmatch(words(name)) is not None


def names_groups(name: str) -> bool:
    """Whether whole numbers under this name are groups, on which a slope would mean nothing."""
    return _GROUPS.fullmatch(words(name)) is not None


def names_counter(name: str) -> bool:
    return is_unnamed(name) or _COUNTERS.fullmatch(words(name)) is not None


def names_trials(name: str) -> bool:
    """Whether this is a site, a year, a treatment or the like."""
    return _TRIALS.fullmatch(words(name)) is not None


def names_parents(name: str) -> bool:
    return _PARENTS.fullmatch(words(name)) is not None


def names_common_trait(name: str) -> bool:
    return _TRAITS.search(words(name)) is not None


def names_place_or_time(name: str) -> bool:
    return name in _BREEDBASE_FIELDS or _PLACES.fullmatch(words(name)) is not None


def names_trial_date(name: str) -> bool:
    """Whether this may be the date of an operation; that of flowering is a trait."""
    return _TRIAL_DATES.fullmatch(words(name)) is not None


def names_statistic(name: str, others: set[str]) -> bool:
    """Whether this is a standard error or the like; `others` are the `words` of all columns."""
    plain = words(name)
    of_other = re.fullmatch(rf"({_STATISTIC}) (?P<a>.+)|(?P<b>.+) ({_STATISTIC})", plain)
    return (
        name in ("SE", "se", "s.e.", "S.E.")  # Se is selenium
        or _ERRORS.fullmatch(plain) is not None
        or (of_other is not None and (of_other["a"] or of_other["b"]) in others)
    )


def names_trait_names(name: str) -> bool:
    """Whether this is the column that says which trait a row measures."""
    return _TRAIT_NAMES.fullmatch(words(name)) is not None


def names_values(name: str) -> bool:
    return _VALUES.fullmatch(words(name)) is not None
