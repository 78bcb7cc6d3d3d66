SUMMARY = RUN.rule("summary")


rule summary:
    """One row a result."""
    input:
        SUMMARY.input,
    output:
        report(SUMMARY.output, caption="../report/summary.rst", category="Summary"),
    log:
        SUMMARY.log,
    benchmark:
        SUMMARY.benchmark
    conda:
        "../../environment.yml"
    threads: SUMMARY.threads
    resources:
        mem_mb=SUMMARY.mem_mb,
        runtime=SUMMARY.runtime,
        gpu=SUMMARY.gpu,
        gpu_model=SUMMARY.gpu_model,
    params:
        task=SUMMARY.task,
        launch=SUMMARY.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"


SEEDS = RUN.rule("seeds")


rule seeds:
    """The summary, averaged over seeds."""
    input:
        SEEDS.input,
    output:
        SEEDS.output,
    log:
        SEEDS.log,
    benchmark:
        SEEDS.benchmark
    conda:
        "../../environment.yml"
    threads: SEEDS.threads
    resources:
        mem_mb=SEEDS.mem_mb,
        runtime=SEEDS.runtime,
        gpu=SEEDS.gpu,
        gpu_model=SEEDS.gpu_model,
    params:
        task=SEEDS.task,
        launch=SEEDS.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"


SETTINGS = RUN.rule("settings")


rule settings:
    """The settings of this run."""
    input:
        SETTINGS.input,
    output:
        SETTINGS.output,
    log:
        SETTINGS.log,
    benchmark:
        SETTINGS.benchmark
    conda:
        "../../environment.yml"
    threads: SETTINGS.threads
    resources:
        mem_mb=SETTINGS.mem_mb,
        runtime=SETTINGS.runtime,
        gpu=SETTINGS.gpu,
        gpu_model=SETTINGS.gpu_model,
    params:
        task=SETTINGS.task,
        launch=SETTINGS.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"


FIGURES = RUN.rule("figures")


rule figures:
    """The figures of one data set."""
    input:
        FIGURES.input,
    output:
        report(
            directory(FIGURES.output),
            patterns=["{figure}.png"],
            caption="../report/figures.rst",
            category="Figures",
            subcategory="{dataset}",
        ),
    log:
        FIGURES.log,
    benchmark:
        FIGURES.benchmark
    conda:
        "../../environment.yml"
    threads: FIGURES.threads
    resources:
        mem_mb=FIGURES.mem_mb,
        runtime=FIGURES.runtime,
        gpu=FIGURES.gpu,
        gpu_model=FIGURES.gpu_model,
    params:
        task=FIGURES.task,
        launch=FIGURES.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"


RECONSTRUCT = RUN.rule("reconstruct")


rule reconstruct:
    """One measured file: its image, and a picture beside delay-and-sum's."""
    input:
        RECONSTRUCT.input,
    output:
        report(
            directory(RECONSTRUCT.output),
            patterns=["{figure}.png"],
            caption="../report/scan.rst",
            category="Scans",
            subcategory="{scan}",
        ),
    log:
        RECONSTRUCT.log,
    benchmark:
        RECONSTRUCT.benchmark
    conda:
        "../../environment.yml"
    threads: RECONSTRUCT.threads
    resources:
        mem_mb=RECONSTRUCT.mem_mb,
        runtime=RECONSTRUCT.runtime,
        gpu=RECONSTRUCT.gpu,
        gpu_model=RECONSTRUCT.gpu_model,
    params:
        task=RECONSTRUCT.task,
        launch=RECONSTRUCT.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"


TOY = RUN.rule("toy")


rule toy:
    """The paper's downsampling example."""
    input:
        TOY.input,
    output:
        TOY.output,
    log:
        TOY.log,
    benchmark:
        TOY.benchmark
    conda:
        "../../environment.yml"
    threads: TOY.threads
    resources:
        mem_mb=TOY.mem_mb,
        runtime=TOY.runtime,
        gpu=TOY.gpu,
        gpu_model=TOY.gpu_model,
    params:
        task=TOY.task,
        launch=TOY.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"


REPORT_PAGE = RUN.rule("report")


rule report_page:
    """One self-contained page."""
    input:
        REPORT_PAGE.input,
    output:
        REPORT_PAGE.output,
    log:
        REPORT_PAGE.log,
    benchmark:
        REPORT_PAGE.benchmark
    conda:
        "../../environment.yml"
    threads: REPORT_PAGE.threads
    resources:
        mem_mb=REPORT_PAGE.mem_mb,
        runtime=REPORT_PAGE.runtime,
        gpu=REPORT_PAGE.gpu,
        gpu_model=REPORT_PAGE.gpu_model,
    params:
        task=REPORT_PAGE.task,
        launch=REPORT_PAGE.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"
