# From the project's root:  conda env create -f environment.yml && conda activate edfem
name: edfem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12,<3.14  # the versions that have been tried
  - fenics-dolfinx=0.11  # brings mpi4py, petsc4py and a C compiler
  - petsc >=3.23.5 real_*
  - mpich
  - ffmpeg  # for movies
  - pip
  - pip:
      - .  # without the binary extra, so conda's DOLFINx stays
