"""A block of tissue in 3D. Run it with: mpiexec -n 2 python 08_block_under_mpi.py"""

import sys

from mpi4py import MPI

import edfem

divisions = 10 if "--quick" in sys.argv else 20
case = edfem.read_case("cube").replace({"mesh.divisions": [divisions] * 3})

# Every rank makes this call, and solves and writes its own part of the block.
result = edfem.simulate(case, "results/08_block", overwrite=True, progress=True)

if MPI.COMM_WORLD.rank == 0:
    print(result)
    print(*edfem.plot(result, time=400), sep="\n")
