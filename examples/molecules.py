"""Pick diverse molecules by Tanimoto distance, keeping the smallest of each group. Needs RDKit.

    python examples/molecules.py [SMILES.txt]

Without a file, it enumerates a small library of amides.
"""

import sys
from itertools import product
from pathlib import Path

from rdkit import Chem
from rdkit.Chem import rdFingerprintGenerator

import sublinear as sl

if len(sys.argv) > 1:
    smiles = [
        line.split()[0] for line in Path(sys.argv[1]).read_text().splitlines() if line.strip()
    ]
else:
    ends = ["C", "CC", "CO", "N", "F", "Cl", "CCN", "C(F)(F)F", "C(C)C", "CCO"]
    rings = ["c1ccc({})cc1", "c1ccc({})nc1", "C1CCC({})CC1", "c1cc({})sc1", "C1CC({})CO1"]
    parts = [ring.format(end) for ring, end in product(rings, ends)]
    smiles = [f"O=C({acid})N{amine}" for acid, amine in product(parts, parts)]

molecules = [Chem.MolFromSmiles(text) for text in smiles]
if None in molecules:
    sys.exit(f"{smiles[molecules.index(None)]!r} is no SMILES that RDKit can read")
morgan = rdFingerprintGenerator.GetMorganGenerator(radius=2, fpSize=2048)
fingerprints = [morgan.GetFingerprint(molecule) for molecule in molecules]
scores = [-molecule.GetNumHeavyAtoms() for molecule in molecules]  # the highest is kept

# A Tanimoto distance of at most 0.4 is a similarity of at least 0.6.
print(sl.estimate_duplicates(fingerprints, 0.4, "tanimoto", keep=scores, rng=0))
result = sl.deduplicate(fingerprints, 0.4, "tanimoto", keep=scores, rng=0)
print(result)
pick, *others = max(result.groups().values(), key=len)
print(f"{smiles[pick]} stands for {len(others)} others, such as", *(smiles[i] for i in others[:2]))
