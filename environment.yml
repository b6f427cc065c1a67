# All that vem-petsc stands on. `make setup` and the Docker image install it, and so can you:
#   conda env create --file environment.yml && conda activate vem-petsc && pip install .
name: vem-petsc
channels:
  - conda-forge
dependencies:
  - python=3.12
  - pip
  # PETSc comes with hypre, MUMPS, SuperLU_DIST, PT-Scotch and ParMETIS.
  - petsc=3.25.4=real*
  - petsc4py=3.25.4
  - slepc=3.25.1=real*
  - slepc4py=3.25.1
  # MPICH 5 can yield the core while a rank waits, which lets 8 ranks share 2 cores.
  - mpich=5.0.1
  - mpi4py=4.1.2
  - libblas=*=*openblas
  - fenics-dolfinx=0.11.0
  - fenics-ufl=2026.1.0
  - beautifulsoup4=4.15.0
  - h5py=3.16.0
  - llvmlite=0.50.0
  - matplotlib-base=3.11.2
  - meshio=5.3.5
  - netcdf4=1.7.4
  - numba=0.68.0
  - numpy=2.5.4
  - pyogrio=0.13.0
  - pyproj=3.7.2
  - rasterio=1.5.1
  - scipy=1.18.1
  - shapely=2.1.2
  - threadpoolctl=3.7.0
  - tqdm=4.70.1
  # Earlier builds of Gmsh are invisible to pip, which would then install a second copy over them.
  - python-gmsh=4.15.2
  # Gmsh's CAD kernel would otherwise bring VTK, Qt and FFmpeg.
  - occt=*=novtk*
  # PROJ accepts any sqlite, and an old one overwrites the library that Python and GDAL load.
  - sqlite=3.53.4
