FIT = RUN.rule("fit")


rule fit:
    """Fit a kernel to impulse responses of the accurate operator."""
    input:
        FIT.input,
    output:
        directory(FIT.output),
    log:
        FIT.log,
    benchmark:
        FIT.benchmark
    conda:
        "../../environment.yml"
    threads: FIT.threads
    resources:
        mem_mb=FIT.mem_mb,
        runtime=FIT.runtime,
        gpu=FIT.gpu,
        gpu_model=FIT.gpu_model,
    params:
        task=FIT.task,
        launch=FIT.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"


AEM = RUN.rule("aem")


rule aem:
    """Mean and covariance of the model error."""
    input:
        AEM.input,
    output:
        directory(AEM.output),
    log:
        AEM.log,
    benchmark:
        AEM.benchmark
    conda:
        "../../environment.yml"
    threads: AEM.threads
    resources:
        mem_mb=AEM.mem_mb,
        runtime=AEM.runtime,
        gpu=AEM.gpu,
        gpu_model=AEM.gpu_model,
    params:
        task=AEM.task,
        launch=AEM.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"


TRAIN = RUN.rule("train")


rule train:
    """One round of training."""
    input:
        TRAIN.input,
    output:
        TRAIN.output,
    log:
        TRAIN.log,
    benchmark:
        TRAIN.benchmark
    priority: 1
    conda:
        "../../environment.yml"
    threads: TRAIN.threads
    resources:
        mem_mb=TRAIN.mem_mb,
        runtime=TRAIN.runtime,
        gpu=TRAIN.gpu,
        gpu_model=TRAIN.gpu_model,
    params:
        task=TRAIN.task,
        launch=TRAIN.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"


ITERATES = RUN.rule("iterates")


rule iterates:
    """Sample the solver's iterates under the last round's model."""
    input:
        ITERATES.input,
    output:
        directory(ITERATES.output),
    log:
        ITERATES.log,
    benchmark:
        ITERATES.benchmark
    priority: 1
    conda:
        "../../environment.yml"
    threads: ITERATES.threads
    resources:
        mem_mb=ITERATES.mem_mb,
        runtime=ITERATES.runtime,
        gpu=ITERATES.gpu,
        gpu_model=ITERATES.gpu_model,
    params:
        task=ITERATES.task,
        launch=ITERATES.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"


ITERATES_SHARD = RUN.rule("iterates_shard")


rule iterates_shard:
    """A share of iterates."""
    input:
        ITERATES_SHARD.input,
    output:
        temp(directory(ITERATES_SHARD.output)),
    log:
        ITERATES_SHARD.log,
    benchmark:
        ITERATES_SHARD.benchmark
    priority: 1
    conda:
        "../../environment.yml"
    threads: ITERATES_SHARD.threads
    resources:
        mem_mb=ITERATES_SHARD.mem_mb,
        runtime=ITERATES_SHARD.runtime,
        gpu=ITERATES_SHARD.gpu,
        gpu_model=ITERATES_SHARD.gpu_model,
    params:
        task=ITERATES_SHARD.task,
        launch=ITERATES_SHARD.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"
