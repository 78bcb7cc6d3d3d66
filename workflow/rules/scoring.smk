# What a method is made of. Each function gives no file for a method without that part.
METHOD = {
    "operators": "<run>/operators.zarr",
    "fitted": fitted_kernel,
    "unknowns": found_unknowns,
    "model": final_model,
    "aem": error_statistics,
}


rule tune:
    """Choose lambda and the stopping step on the validation split."""
    input:
        **METHOD,
        data="<set>/data/validation.zarr",
        media=media_of("validation"),
    output:
        directory("<set>/tune/{method}/{trained_on}.zarr"),
    threads: RUN.heavy_threads
    resources:
        **heavy("tune"),
    params:
        settings=depends_on(
            [*DESCENT, "solver.steps", "solver.lambdas"],
            branch(lambda w: recipe(w).aem, "aem.noise_factors"),
            branch(lambda w: recipe(w).accurate_finish, "solver.finish_steps"),
            branch(lambda w: recipe(w).refined, "solver.accurate_calls"),
        ),
        recipe=recipe,
    shell:
        stage("tune")


rule prior:
    """One round: train the prior's next network on the iterates that the last round left."""
    input:
        unpack(priors_examples),
        **METHOD,
        tuning=tuning,
        validation="<set>/data/validation.zarr",
        prior=lambda w: priors_round(w, int(w.round) - 1) if int(w.round) else [],
    output:
        "<set>/priors/{method}/round-{round}.safetensors",
    priority: 1
    threads: RUN.heavy_threads
    resources:
        **heavy("prior"),
    params:
        settings=depends_on("training.accurate_calls", "training.prior_effort", "data.noise"),
    shell:
        stage("prior")


rule evaluate:
    """Reconstruct the test split with the tuned values, score it, and follow the iterations."""
    input:
        **METHOD,
        tuning=tuning,
        prior=final_prior,
        data="<set>/data/test.zarr",
        media=media_of("test"),
    output:
        directory("<set>/evaluate/{method}/{trained_on}/{tuned_on}.zarr"),
    threads: RUN.heavy_threads
    resources:
        **heavy("evaluate"),
    params:
        settings=depends_on("evaluation.followed_images", "evaluation.curve_points"),
    shell:
        stage("evaluate")


use rule evaluate as evaluate_shard with:
    output:
        temp(directory("<shard>/evaluate/{method}/{trained_on}/{tuned_on}.zarr")),


rule timing:
    """Time a reconstruction. The job takes every core, so that no other runs beside it."""
    input:
        **METHOD,
        tuning=tuning,
        prior=final_prior,
        data="<set>/data/test.zarr",
        media=media_of("test"),
    output:
        directory("<set>/timing/{method}/{trained_on}/{tuned_on}.zarr"),
    priority: -1
    threads: RUN.every_core
    resources:
        **heavy("timing"),
    params:
        settings=depends_on("evaluation.timed_images"),
        computing_threads=1,
    shell:
        stage("timing")


rule export:
    """A model file for `opcorr reconstruct`."""
    input:
        **METHOD,
        tuning=tuning,
        prior=final_prior,
        media=media_of("train"),
    output:
        "<run>/models/{dataset}/{method}.safetensors",
    resources:
        **light("export"),
    shell:
        stage("export")
