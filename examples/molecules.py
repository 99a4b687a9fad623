"""Pick diverse molecules by Tanimoto distance, preferring small ones. Needs RDKit.

    python examples/molecules.py [SMILES.txt]

Each line of the file starts with a SMILES string. Without a file, it enumerates 2,500 amides.
"""

import sys
from itertools import product
from pathlib import Path

from rdkit import Chem
from rdkit.Chem import rdFingerprintGenerator

import sublinear as sl

if len(sys.argv) > 1:
    lines = Path(sys.argv[1]).read_text().splitlines()
    smiles = [line.split()[0] for line in lines if line.strip()]
else:
    substituents = ["C", "CC", "CO", "N", "F", "Cl", "CCN", "C(F)(F)F", "C(C)C", "CCO"]
    rings = ["c1ccc({})cc1", "c1ccc({})nc1", "C1CCC({})CC1", "c1cc({})sc1", "C1CC({})CO1"]
    fragments = [ring.format(substituent) for ring, substituent in product(rings, substituents)]
    smiles = [f"O=C({acid})N{amine}" for acid, amine in product(fragments, fragments)]

molecules = [Chem.MolFromSmiles(text) for text in smiles]
if None in molecules:
    sys.exit(f"{smiles[molecules.index(None)]!r} is no SMILES that RDKit can read")
morgan = rdFingerprintGenerator.GetMorganGenerator(radius=2, fpSize=2048)
fingerprints = [morgan.GetFingerprint(molecule) for molecule in molecules]

# `keep` takes a score for each row. Of two similar molecules, the higher score is preferred.
scores = [-molecule.GetNumHeavyAtoms() for molecule in molecules]

# A Tanimoto distance of at most 0.4 is a similarity of at least 0.6.
print(sl.estimate_duplicates(fingerprints, radius=0.4, metric="tanimoto", keep=scores, rng=0))
result = sl.deduplicate(fingerprints, radius=0.4, metric="tanimoto", keep=scores, rng=0)
print(result)

# Each group is a kept molecule, followed by those that were removed as its duplicates.
kept, *duplicates = max(result.groups().values(), key=len)
examples = " ".join(smiles[i] for i in duplicates[:2])
print(f"{smiles[kept]} stands for {len(duplicates)} others, such as {examples}")
