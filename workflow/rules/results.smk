rule summary:
    """One row a result."""
    input:
        results=of_each_row("evaluate"),
        timings=of_each_row("timing"),
    output:
        report("<run>/summary.csv", caption="../report/summary.rst", category="Summary"),
    resources:
        **light(),
    shell:
        stage("summary")


rule seeds:
    """The summary, averaged over seeds."""
    input:
        summary="<run>/summary.csv",
    output:
        "<run>/seeds.csv",
    resources:
        **light(),
    shell:
        stage("seeds")


rule claims:
    """Which of the paper's claims hold, for the first seed."""
    input:
        results=of_each_row("evaluate", [CONFIG.seed]),
    output:
        "<run>/claims.csv",
    resources:
        **light(),
    shell:
        stage("claims")


rule settings:
    """The settings of this run, as a config that repeats it."""
    output:
        "<run>/settings.yaml",
    resources:
        **light(),
    params:
        settings=depends_on([key for key in vars(CONFIG) if key not in ("device", "compute")]),
    shell:
        stage("settings")


rule figures:
    """The figures of one data set."""
    input:
        data=f"<run>/seed-{CONFIG.seed}/{{dataset}}/data/test.zarr",
        results=of_each_method("evaluate", "{dataset}"),
        timings=of_each_method("timing", "{dataset}"),
        models=final_models,
        unknowns=branch(
            any(METHODS[name].base == "calibrated" for name in CONFIG.methods),
            f"<run>/seed-{CONFIG.seed}/{{dataset}}/unknowns.safetensors",
        ),
    output:
        report(
            directory("<run>/figures/{dataset}"),
            patterns=["{figure}.png"],
            caption="../report/figures.rst",
            category="Figures",
            subcategory="{dataset}",
        ),
    resources:
        **light(),
    params:
        settings=depends_on("operators.pair"),
    shell:
        stage("figures")


rule instrument:
    """A scanner's instrument, learned once for all the scans that name it."""
    output:
        "<run>/instruments/{instrument}.yaml",
    threads: RUN.heavy_threads
    resources:
        **heavy("instrument"),
    params:
        settings=depends_on("instruments"),  # this one's entry
        files=lambda w: instrument_hashes(CONFIG, w.instrument),
    shell:
        stage("instrument")


rule scanner_prior:
    """A prior for one file's scanner, learned once for all the scans that name it."""
    input:
        instrument=shared_instrument,
    output:
        "<run>/priors/{prior}.safetensors",
    threads: RUN.heavy_threads
    resources:
        **heavy("scanner_prior"),
    params:
        settings=depends_on("priors"),  # this one's entry
        files=lambda w: prior_hashes(CONFIG, w.prior),
    shell:
        stage("scanner_prior")


rule reconstruct:
    """One measured file: its image, and a picture beside delay-and-sum's."""
    input:
        instrument=shared_instrument,
        prior=shared_prior,
    output:
        report(
            directory("<run>/scans/{scan}"),
            patterns=["{figure}.png"],
            caption="../report/scan.rst",
            category="Scans",
            subcategory="{scan}",
        ),
    threads: RUN.heavy_threads
    resources:
        **heavy("reconstruct"),
    params:
        settings=depends_on("scans"),  # this file's entry
        files=lambda w: scan_hashes(RUN.scans[w.scan]),
    shell:
        stage("reconstruct")


rule toy:
    """The paper's downsampling example."""
    output:
        "<run>/toy.png",
    resources:
        **light(),
    shell:
        stage("toy")


rule report_page:
    """One self-contained page."""
    input:
        settings="<run>/settings.yaml",
        summary=branch(CONFIG.datasets, "<run>/summary.csv"),
        seeds=branch(CONFIG.datasets, "<run>/seeds.csv"),
        claims=branch(CONFIG.datasets, "<run>/claims.csv"),
        operators=branch(CONFIG.datasets, "<run>/operators.zarr"),
        toy=branch(bool(CONFIG.datasets) and PAIR.shows_toy_case, "<run>/toy.png"),
        figures=expand("<run>/figures/{name}", name=CONFIG.datasets),
        scans=expand("<run>/scans/{name}", name=RUN.scans),
    output:
        "<run>/report.html",
    resources:
        **light(),
    params:
        settings=depends_on("name"),
        page=content_hash(SOURCE_ROOT / "opcorr/evaluation/report.html.jinja"),
    shell:
        stage("report")
