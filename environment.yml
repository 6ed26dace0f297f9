# In a clone: conda env create -f environment.yml, and then conda activate metricamp
name: metricamp
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - numpy>=2.0
  - scipy>=1.15
  - numba>=0.60
  - h5py>=3.11
  - openpyxl>=3.1.3
  - pandas>=2.2.2
  - scikit-learn>=1.6
  - scikit-image
  - pywavelets
  - matplotlib-base>=3.9
  - seaborn
  - ipykernel
  - papermill>=2.6
  - jupyter-book>=1.0.4,<2
  - pydata-sphinx-theme==0.16.1
  - sphinx-book-theme==1.2.0
  - dask-core>=2025.4
  - distributed>=2025.4
  - pip
  - pip:
      # This clone, and the few packages of its extras that are not named above.
      - -e .[book,cluster]
