TUNE = RUN.rule("tune")


rule tune:
    """Choose lambda and the stopping step on the validation split."""
    input:
        TUNE.input,
    output:
        directory(TUNE.output),
    log:
        TUNE.log,
    benchmark:
        TUNE.benchmark
    conda:
        "../../environment.yml"
    threads: TUNE.threads
    resources:
        mem_mb=TUNE.mem_mb,
        runtime=TUNE.runtime,
        gpu=TUNE.gpu,
        gpu_model=TUNE.gpu_model,
    params:
        task=TUNE.task,
        launch=TUNE.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"


EVALUATE = RUN.rule("evaluate")


rule evaluate:
    """Reconstruct and score the test split."""
    input:
        EVALUATE.input,
    output:
        directory(EVALUATE.output),
    log:
        EVALUATE.log,
    benchmark:
        EVALUATE.benchmark
    conda:
        "../../environment.yml"
    threads: EVALUATE.threads
    resources:
        mem_mb=EVALUATE.mem_mb,
        runtime=EVALUATE.runtime,
        gpu=EVALUATE.gpu,
        gpu_model=EVALUATE.gpu_model,
    params:
        task=EVALUATE.task,
        launch=EVALUATE.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"


EVALUATE_SHARD = RUN.rule("evaluate_shard")


rule evaluate_shard:
    """A share of evaluate."""
    input:
        EVALUATE_SHARD.input,
    output:
        temp(directory(EVALUATE_SHARD.output)),
    log:
        EVALUATE_SHARD.log,
    benchmark:
        EVALUATE_SHARD.benchmark
    conda:
        "../../environment.yml"
    threads: EVALUATE_SHARD.threads
    resources:
        mem_mb=EVALUATE_SHARD.mem_mb,
        runtime=EVALUATE_SHARD.runtime,
        gpu=EVALUATE_SHARD.gpu,
        gpu_model=EVALUATE_SHARD.gpu_model,
    params:
        task=EVALUATE_SHARD.task,
        launch=EVALUATE_SHARD.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"


EXPORT = RUN.rule("export")


rule export:
    """A model file for `opcorr reconstruct`."""
    input:
        EXPORT.input,
    output:
        EXPORT.output,
    log:
        EXPORT.log,
    benchmark:
        EXPORT.benchmark
    conda:
        "../../environment.yml"
    threads: EXPORT.threads
    resources:
        mem_mb=EXPORT.mem_mb,
        runtime=EXPORT.runtime,
        gpu=EXPORT.gpu,
        gpu_model=EXPORT.gpu_model,
    params:
        task=EXPORT.task,
        launch=EXPORT.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"
