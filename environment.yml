# For conda users: `conda env create -f environment.yml`, from this folder.
# Conda supplies Python, and pip the same pinned packages as the Makefile. This file has not been solved by conda.
name: mpclib
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - pip:
      - --constraint constraints.txt
      - --editable .[benchmark,book,cluster,lab,study,test]
