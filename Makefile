# Needs Python 3.11 to 3.14 and make: every target creates .venv and installs what it needs, at the versions in constraints.txt.
# Lower-case variables on the command line are notebook parameters: make figures size=35 seed=3 ONLY=01

PYTHON = python3
VENV = .venv
RUN = $(VENV)/bin/python -m
# One process for each core, with one thread in each.
PYTEST = OMP_NUM_THREADS=1 $(RUN) pytest -q -n auto

# Every variable that make does not use itself goes to the runner, which refuses a name that no notebook has.
given = $(foreach name,$(.VARIABLES),$(if $(filter command,$(origin $(name))),$(name)))
parameters = $(foreach name,$(filter-out PYTHON VENV JOBS ONLY SCHEDULER,$(given)),'$(name)=$(subst ','\'',$($(name)))')
arguments = $(ONLY) $(parameters) $(if $(JOBS),--jobs $(JOBS)) $(if $(SCHEDULER),--scheduler $(SCHEDULER))
extras = $(foreach extra,$(1),$(VENV)/.installed-$(extra))

.PHONY: help install reproduce figures test lint unit-tests notebook-tests lab book benchmark train
.NOTPARALLEL:

help:
	@sed -n 's/^\([a-z-]*\):.*## /make \1|/p' Makefile | awk -F'|' '{printf "%-16s %s\n", $$1, $$2}'

install: $(call extras,study) ## create .venv, with the mpclib command in .venv/bin

reproduce: $(call extras,study $(if $(SCHEDULER),cluster)) ## recompute the sweep, then every notebook, figure and table
	$(RUN) mpclib.study.run --sweep $(arguments)
	$(RUN) mpclib.study.paper

figures: $(call extras,study) ## rerun every notebook on the stored sweep
	$(RUN) mpclib.study.run $(arguments)

test: lint unit-tests notebook-tests ## lint, types, tests, and every notebook against its committed outputs

lint: $(call extras,study test)
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

unit-tests: $(call extras,study test cluster)
	$(PYTEST) --dist worksteal tests

notebook-tests: $(call extras,study test)
	$(PYTEST) --dist loadscope --nbval --nbval-current-env notebooks

lab: $(call extras,study lab) ## open the notebooks in JupyterLab
	$(RUN) jupyterlab --notebook-dir=. notebooks/01_overview.ipynb

book: $(call extras,study book) ## build the HTML book in build/book
	$(RUN) mpclib.study.book

benchmark: $(call extras,study) ## time the estimators on this machine, and renew the page and the notebooks that show it
	$(RUN) mpclib.study.benchmark
	$(RUN) mpclib.study.run cost rivals

train: $(call extras,study) ## simulate the random scenes, and renew the learned weights and the notebook on them
	$(RUN) mpclib.study.training
	$(RUN) mpclib.study.run trust

$(VENV)/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 15) and "the pinned packages need Python 3.11 to 3.14: try make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

$(VENV)/.installed-%: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(RUN) pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[$*]'
	@$(RUN) compileall -q mpclib
	@touch $@
