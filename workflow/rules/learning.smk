SURROGATE = ["training.accurate_calls", "solver.constraint", "data.noise"]


rule fit:
    """Fit a kernel to impulse responses of the accurate operator."""
    input:
        operators="<run>/operators.zarr",
    output:
        directory("<run>/fitted/{base}.zarr"),
    threads: RUN.heavy_threads
    resources:
        **heavy("fit"),
    params:
        settings=depends_on("fitted.columns", branch(lambda w: w.base == "local", "fitted.windows")),
    shell:
        stage("fit")


rule unknowns:
    """Find the cheap operator's unknowns from the training data alone."""
    input:
        operators="<run>/operators.zarr",
        data="<set>/data/train.zarr",
    output:
        "<set>/unknowns.safetensors",
    priority: 1
    threads: RUN.heavy_threads
    resources:
        **heavy("unknowns"),
    params:
        settings=depends_on("training.calibration_scans", "solver.constraint"),
    shell:
        stage("unknowns")


rule train:
    """One round: start from the last round's model, and learn from all iterates so far."""
    input:
        operators="<run>/operators.zarr",
        fitted=fitted_kernel,
        data="<set>/data/train.zarr",
        media=media_of("train"),
        model=last_rounds_model,
        iterates=iterates_so_far,
    output:
        "<set>/train/{family}/round-{round}.safetensors",
    priority: 1
    threads: RUN.heavy_threads
    resources:
        **heavy("train"),
    params:
        settings=depends_on(
            ["network", "training.precision", "training.relative_loss", "training.batch_size"],
            ["training.optimiser", "training.learning_rate", "training.anneal"],
            branch(
                lambda w: w.round == "0",
                ["training.initial_steps", "training.start_from"],
                otherwise=["training.steps", "training.decay"],
            ),
        ),
        files=lambda w: model_hashes(CONFIG, w),
        code=lambda w: code_of(FAMILIES[w.family].code),
    shell:
        stage("train")


rule iterates:
    """Run the solver with the last round's model, and keep iterates with their accurate data."""
    input:
        operators="<run>/operators.zarr",
        fitted=fitted_kernel,
        data="<set>/data/train.zarr",
        media=media_of("train"),
        model=last_rounds_model,
    output:
        directory("<set>/iterates/{family}/round-{round,[1-9][0-9]*}.zarr"),
    priority: 1
    threads: RUN.heavy_threads
    resources:
        **heavy("iterates"),
    params:
        settings=depends_on(
            DESCENT,
            "training.horizons",  # up to this round's
            ["training.trajectories", "training.accurate_trajectories", "training.iterates"],
            ["training.lambda_range", "training.max_drift"],
        ),
    shell:
        stage("iterates")


use rule iterates as iterates_shard with:
    output:
        temp(directory("<shard>/iterates/{family}/round-{round}.zarr")),


rule linearity:
    """Find out whether an accurate operator without an adjoint is linear, and how noisy."""
    input:
        operators="<run>/operators.zarr",
        images=training_images,
    output:
        directory("<set>/linearity.zarr"),
    priority: 1
    threads: RUN.heavy_threads
    resources:
        **heavy("linearity"),
    params:
        settings=depends_on(of_set("kind", "media")),
    shell:
        stage("linearity")


rule calls:
    """One round's share of the surrogate's budget: on images and noise, then on its iterates."""
    input:
        operators="<run>/operators.zarr",
        linearity="<set>/linearity.zarr",
        validation="<set>/data/validation.zarr",
        images=training_images,
        unknowns=found_unknowns,
        model=last_rounds_model,
        calls=branch(lambda w: w.round != "0", "<set>/calls/{family}/round-0.zarr"),
    output:
        directory("<set>/calls/{family,[a-z_]*surrogate}/round-{round}.zarr"),
    priority: 1
    threads: RUN.heavy_threads
    resources:
        **heavy("calls"),
    params:
        settings=depends_on([*SURROGATE, *of_set("kind")], "training.horizons"),
        later_rounds=lambda w: later_rounds(w.dataset, w.family),
    shell:
        stage("calls")


use rule calls as calls_shard with:
    output:
        temp(directory("<shard>/calls/{family,[a-z_]*surrogate}/round-{round}.zarr")),


rule surrogate:
    """One round: start from the last round's surrogate, and fit all the calls so far."""
    input:
        operators="<run>/operators.zarr",
        linearity="<set>/linearity.zarr",
        validation="<set>/data/validation.zarr",
        unknowns=found_unknowns,
        model=last_rounds_model,
        calls=lambda w: [f"<set>/calls/{w.family}/round-{n}.zarr" for n in range(int(w.round) + 1)],
    output:
        "<set>/train/{family,[a-z_]*surrogate}/round-{round}.safetensors",
    priority: 1
    threads: RUN.heavy_threads
    resources:
        **heavy("surrogate"),
    params:
        settings=depends_on(SURROGATE),
    shell:
        stage("surrogate")


rule aem:
    """The mean and covariance of a method's model error over the training images."""
    input:
        operators="<run>/operators.zarr",
        fitted=fitted_kernel,
        model=final_model,
        data="<set>/data/train.zarr",
        media=media_of("train"),
    output:
        directory("<set>/aem/{method}.zarr"),
    threads: RUN.heavy_threads
    resources:
        **heavy("aem"),
    params:
        settings=depends_on("aem.rank", "data.noise"),
        recipe=recipe,
    shell:
        stage("aem")
