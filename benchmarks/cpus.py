"""Runs a command as on an older x86 CPU: `python benchmarks/cpus.py avx2 python script.py`."""

import os
import sys

_AVX2 = "+avx2,+fma,+bmi,+bmi2,+popcnt,+lzcnt"
_CPUS = {
    "avx512": ("skylake-avx512", _AVX2 + ",+avx512f,+avx512bw,+avx512dq,+avx512vl", "SkylakeX"),
    "avx2": ("haswell", _AVX2, "Haswell"),
    "plain": ("x86-64", "", "Prescott"),
}


def environment(kind):
    """The variables that hold our kernels, BLAS and faiss to one kind of CPU."""
    name, features, blas = _CPUS[kind]
    faiss = {"plain": "generic"}.get(kind, kind)
    forced = {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features, "FAISS_OPT_LEVEL": faiss}
    return os.environ | forced | {"OPENBLAS_CORETYPE": blas}


if __name__ == "__main__":
    os.execvpe(sys.argv[2], sys.argv[2:], environment(sys.argv[1]))
