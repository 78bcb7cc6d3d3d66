rule calibrate:
    """Dot-test the operators, measure their norms, and build the matrix where it pays."""
    output:
        directory("<run>/operators.zarr"),
    priority: 2
    threads: RUN.heavy_threads
    resources:
        **heavy("calibrate"),
    params:
        settings=depends_on(PAIR.keys(CONFIG)),  # what it uses of geometry and operators
        files=lambda w: pair_hashes(CONFIG),
        code=code_of(PAIRS[CONFIG.operators.pair].code),
        complex_images=RUN.complex_images,
    shell:
        stage("calibrate")


rule phantoms:
    """One split of an image set."""
    output:
        directory("<set>/phantoms/{split}.zarr"),
    priority: 2
    resources:
        **light("phantoms"),
    params:
        settings=depends_on(
            [*SHAPE_KEYS, *of_set("kind", "{split}")],
            branch(lambda w: w.split == "train", of_set("turn")),
            branch(lambda w: kind(w) not in GENERATORS, of_set("path", "variable")),
            branch(
                lambda w: kind(w) == "images", of_set("shrink", "min_mean", "invert", "volumes")
            ),
            branch(lambda w: kind(w) == "images", ["geometry.dx", "operators.pair"]),
        ),
        files=lambda w: set_hashes(CONFIG, w.dataset),
        code=lambda w: code_of(GENERATORS.get(kind(w))),
    shell:
        stage("phantoms")


rule media:
    """One split of a data set's media."""
    output:
        directory("<set>/media/{split}.zarr"),
    priority: 2
    resources:
        **light("media"),
    params:
        settings=depends_on(
            [*SHAPE_KEYS, *of_set("media.path", "media.{split}")],
            ["operators.pair", "operators.matrix_limit_mb"],
        ),
        files=lambda w: media_hashes(CONFIG, w.dataset),
        code=code_of(PAIR.media),
    shell:
        stage("media")


rule simulate:
    """Accurate and noisy data for one split of phantoms, or the data in the split's files."""
    input:
        operators="<run>/operators.zarr",
        phantoms=branch(lambda w: not has_data(w), "<set>/phantoms/{split}.zarr"),
        media=media_of("{split}"),
    output:
        directory("<set>/data/{split}.zarr"),
    priority: 2
    threads: RUN.heavy_threads
    resources:
        **heavy("simulate"),
    params:
        settings=depends_on(
            branch(
                has_data,
                of_set("kind", "{split}", "path", "variable", "axes", "dt", "t0"),
                otherwise="data.finer",
            ),
            branch(lambda w: kind(w) != "measurements", "data.noise"),
            branch(
                lambda w: kind(w) == "measurements" and w.split != "train",
                of_set("reference_lambda"),
            ),
            branch(lambda w: kind(w) == "measurements" or w.split == "train", "solver.constraint"),
        ),
        files=branch(has_data, lambda w: set_hashes(CONFIG, w.dataset)),
        code=branch(
            has_data,
            code_of("opcorr.stages.measurements", PAIR.measurements),
        ),
    shell:
        stage("simulate")


# With compute.shards above 1, the rule above only joins what these jobs make.
use rule simulate as simulate_shard with:
    output:
        temp(directory("<shard>/data/{split}.zarr")),
