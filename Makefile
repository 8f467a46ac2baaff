PYTHON ?= python3
JOBS ?= 2
BIN := .venv/bin
INSTALLED := .venv/installed
export OMP_NUM_THREADS := 1

# The cached Firedrake may have been deleted since, or built for another processor.
$(shell { $(BIN)/python -c "import importlib.util as u, petsc4py.PETSc; assert u.find_spec('firedrake')"; } \
	2>/dev/null || rm -rf $(INSTALLED) .venv/.cache)

# The longest first, so that the jobs end together.
EXPERIMENTS := space_rates_3 paper_errors space_rates_2 limit_rates space_rates_1 limit_uniformity time_rates \
	paper_energy paper_snapshots energy_identity
PROBLEMS := standard_problem_2 standard_problem_4 standard_problem_5 resonance standard_problem_3 brown nickel pinning prisms dmi \
	dispersion
SOURCES := $(shell find llbloch -name '*.py' -o -name '*.c' -o -name '*.toml') experiments/common.py

.PHONY: figures figures-full docs experiments plots validation problems test lint benchmark gallery install clean

# Each finished experiment leaves a stamp until all are done, so that an interrupted run keeps it.
figures: install
	@echo "Running the experiments, $(JOBS) at a time: about 11 minutes on two cores"
	@$(MAKE) --no-print-directory -j$(JOBS) experiments
	@$(MAKE) --no-print-directory plots
	@rm $(EXPERIMENTS:%=build/stamps/%)

experiments: $(EXPERIMENTS:%=build/stamps/%)

build/stamps/space_rates_%: experiments/space_rates.py $(SOURCES) | $(INSTALLED)
	$(BIN)/python $< --dim $*
	@mkdir -p $(@D) && touch $@

build/stamps/%: experiments/%.py $(SOURCES) | $(INSTALLED)
	$(BIN)/python $<
	@mkdir -p $(@D) && touch $@

# The orders in space again, on meshes that are fine enough to decide each. A name is DIMENSION_DEGREE_LEVELS_SCALE.
FINER := 3_3_4_3 3_2_5_1 3_1_5_1 2_1_6_2 2_2_5_2 2_3_5_2

figures-full: install
	@echo "Running the finer meshes, $(JOBS) at a time: about 20 minutes on two cores, and up to 16 GiB"
	@$(MAKE) --no-print-directory -j$(JOBS) $(FINER:%=build/stamps/finer_%)
	$(BIN)/python experiments/draw_studies.py
	@rm $(FINER:%=build/stamps/finer_%)

build/stamps/finer_%: experiments/space_rates.py $(SOURCES) | $(INSTALLED)
	$(BIN)/python $< --out paper_figures/full $(join --dim= --degrees= --levels= --scale=,$(subst _, ,$*))
	@mkdir -p $(@D) && touch $@

plots: install
	$(BIN)/python experiments/draw_paper.py
	$(BIN)/python experiments/draw_studies.py

validation: install
	@echo "Running the published problems, $(JOBS) at a time: about 10 minutes on two cores"
	@$(MAKE) --no-print-directory -j$(JOBS) problems
	$(BIN)/python experiments/draw_validation.py
	@rm $(PROBLEMS:%=build/stamps/validation_%)

problems: $(PROBLEMS:%=build/stamps/validation_%)

build/stamps/validation_%: experiments/validation.py $(SOURCES) | $(INSTALLED)
	$(BIN)/python $< --problems $*
	@mkdir -p $(@D) && touch $@

test: install
	$(BIN)/python -m pytest -n $(JOBS) --dist worksteal

lint: install
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

benchmark: install
	$(BIN)/python experiments/benchmark_materials.py
	$(BIN)/python experiments/draw_materials.py
	$(BIN)/python experiments/benchmark.py
	$(BIN)/python experiments/robustness.py
	$(BIN)/python experiments/draw_benchmark.py

docs: install
	@$(BIN)/python -m pip install -q -e ".[docs]"
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict --quiet
	@echo "To read and search it: $(BIN)/python -m http.server -b localhost -d build/site"

gallery: install
	$(BIN)/python experiments/gallery.py

install: $(INSTALLED)

$(INSTALLED): setup.cfg $(wildcard scripts/*.sh)
	@PYTHON="$(PYTHON)" bash scripts/install.sh
	@touch $@

clean:
	rm -rf build
