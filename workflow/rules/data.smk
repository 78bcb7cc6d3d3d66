CALIBRATE = RUN.rule("calibrate")


rule calibrate:
    """Dot-test the operators, measure their norms, and build the matrix where it pays."""
    input:
        CALIBRATE.input,
    output:
        directory(CALIBRATE.output),
    log:
        CALIBRATE.log,
    benchmark:
        CALIBRATE.benchmark
    priority: 2
    conda:
        "../../environment.yml"
    threads: CALIBRATE.threads
    resources:
        mem_mb=CALIBRATE.mem_mb,
        runtime=CALIBRATE.runtime,
        gpu=CALIBRATE.gpu,
        gpu_model=CALIBRATE.gpu_model,
    params:
        task=CALIBRATE.task,
        launch=CALIBRATE.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"


PHANTOMS = RUN.rule("phantoms")


rule phantoms:
    """One split of an image set."""
    input:
        PHANTOMS.input,
    output:
        directory(PHANTOMS.output),
    log:
        PHANTOMS.log,
    benchmark:
        PHANTOMS.benchmark
    priority: 2
    conda:
        "../../environment.yml"
    threads: PHANTOMS.threads
    resources:
        mem_mb=PHANTOMS.mem_mb,
        runtime=PHANTOMS.runtime,
        gpu=PHANTOMS.gpu,
        gpu_model=PHANTOMS.gpu_model,
    params:
        task=PHANTOMS.task,
        launch=PHANTOMS.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"


SIMULATE = RUN.rule("simulate")


rule simulate:
    """Accurate, noisy and approximate data for one split, or its measurements."""
    input:
        SIMULATE.input,
    output:
        directory(SIMULATE.output),
    log:
        SIMULATE.log,
    benchmark:
        SIMULATE.benchmark
    priority: 2
    conda:
        "../../environment.yml"
    threads: SIMULATE.threads
    resources:
        mem_mb=SIMULATE.mem_mb,
        runtime=SIMULATE.runtime,
        gpu=SIMULATE.gpu,
        gpu_model=SIMULATE.gpu_model,
    params:
        task=SIMULATE.task,
        launch=SIMULATE.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"


SIMULATE_SHARD = RUN.rule("simulate_shard")


rule simulate_shard:
    """A share of simulate."""
    input:
        SIMULATE_SHARD.input,
    output:
        temp(directory(SIMULATE_SHARD.output)),
    log:
        SIMULATE_SHARD.log,
    benchmark:
        SIMULATE_SHARD.benchmark
    priority: 2
    conda:
        "../../environment.yml"
    threads: SIMULATE_SHARD.threads
    resources:
        mem_mb=SIMULATE_SHARD.mem_mb,
        runtime=SIMULATE_SHARD.runtime,
        gpu=SIMULATE_SHARD.gpu,
        gpu_model=SIMULATE_SHARD.gpu_model,
    params:
        task=SIMULATE_SHARD.task,
        launch=SIMULATE_SHARD.launch,
    shell:
        "{params.launch} {params.task:q} 2>&1 | tee {log:q} >&2"
