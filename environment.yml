# From the project's root:  conda env create -f environment.yml && conda activate edfem
name: edfem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11  # brings mpi4py, petsc4py and a C compiler
  - petsc >=3.23.5 real_*
  - mpich
  - click>=8.1
  - ffmpeg  # for movies
  - h5py>=3.10
  - matplotlib-base>=3.10
  - meshio>=5.3.5
  - netcdf4>=1.7
  - nibabel>=5.2
  - numpy>=2
  - imagecodecs>=2024.6
  - lark>=1.1
  - openpyxl>=3.1
  - pillow>=10.1
  - pint>=0.24
  - pydantic>=2.8
  - scipy>=1.13
  - threadpoolctl>=3.4
  - tifffile>=2024.6
  - tomli-w>=1
  - tqdm>=4.66
  - xarray>=2024.7
  - pip
  - pip:
      - .  # without the binary extra, so conda's DOLFINx stays
