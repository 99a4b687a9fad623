"""Runs a command as on an older x86 CPU: `python benchmarks/cpus.py avx2 python script.py`."""

import os
import sys

_AVX2 = "+avx2,+fma,+bmi,+bmi2,+popcnt,+lzcnt"
# For each kind of CPU: LLVM's name for it, its features, and OpenBLAS's name for it.
_CPUS = {
    "avx512": ("skylake-avx512", _AVX2 + ",+avx512f,+avx512bw,+avx512dq,+avx512vl", "SkylakeX"),
    "avx2": ("haswell", _AVX2, "Haswell"),
    "plain": ("x86-64", "", "Prescott"),
}


def environment(kind):
    """The environment variables that restrict our kernels, BLAS and faiss to one kind of CPU."""
    llvm_name, features, openblas_name = _CPUS[kind]
    return os.environ | {
        "NUMBA_CPU_NAME": llvm_name,
        "NUMBA_CPU_FEATURES": features,
        "FAISS_OPT_LEVEL": "generic" if kind == "plain" else kind,
        "OPENBLAS_CORETYPE": openblas_name,
    }


if __name__ == "__main__":
    os.execvpe(sys.argv[2], sys.argv[2:], environment(sys.argv[1]))
