"""What an import noted, for the runs that use its genotypes."""

import re

import numpy as np

from mvgs_storage.common.errors import Notes
from mvgs_storage.readers.dosage_tables.heterozygotes import is_miscoded
from mvgs_storage.stores.genotype_store import GenotypeStore

# Stores of earlier releases hold these facts among their warnings.
_FACTS = re.compile(
    r"FID_IID|is read with markers in \w+ (because|by its)|are not read as calls|is not read as"
    r"|being named as statistics|as the two alleles of one|are taken as (missing|homozygous)"
    r"|are taken from GT|without an ID are named|does not name its markers|names no alleles"
    r"|cannot show the strand|more than once \(|like (what it is|the genotypes that)"
    r"|are rescaled to 0|are clipped|replace those in|^Left out [\d,]+ markers?: (more than|minor"
    r" allele|not in the store|PLINK excludes)"
)
_OF_HETEROZYGOTES = "heterozygotes in numbers that a population hardly can"


def pass_on(own: Notes, notes: Notes) -> None:
    """Tell `notes` all that `own` has collected."""
    notes.dropped += own.dropped
    for fact in own.facts:
        notes.inform(fact)
    for warning in own.warnings:
        notes.warn(warning)


def standing_notes(store: GenotypeStore) -> Notes:
    """The notes of the store's import, with the warnings that an import would give today."""

    def stands(warning: str) -> bool:
        if _OF_HETEROZYGOTES not in warning:
            return not _FACTS.search(warning)
        chunks = [store.read_dosages(at, 0, 2000) for at in range(min(store.n_chunks, 2))]
        return is_miscoded(np.concatenate(chunks))

    return Notes(list(filter(stands, store.notes.warnings)), list(store.notes.dropped))
