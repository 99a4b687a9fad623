"""Pick diverse molecules by Tanimoto distance. Needs RDKit.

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

morgan = rdFingerprintGenerator.GetMorganGenerator(radius=2, fpSize=2048)
fingerprints = [morgan.GetFingerprint(Chem.MolFromSmiles(text)) for text in smiles]

# Adjacent means a Tanimoto distance of at most 0.4, that is a similarity of at least 0.6.
graph = sl.radius_graph(fingerprints, 0.4, metric="tanimoto")
print(sl.estimate_mis(graph, rng=0))
picks = sl.greedy_mis(graph, rng=0)
print(f"{len(picks):,} picks, starting with", *(smiles[i] for i in picks[:3]))
