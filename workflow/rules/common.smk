# A rule's job is made again when its inputs, its params or its stage's code change. Every rule whose
# shell is stage(...) also gets a log and the conda environment.
from opcorr.config.registry import FAMILIES, FITTED, GENERATORS, METHODS, PAIRS
from opcorr.config.registry import PRIOR_STAGES, without_prior
from opcorr.config.loading import section_for
from opcorr.config.pairs import SHAPE_KEYS, pair_kind
from opcorr.plan.files import instrument_hashes, media_hashes, model_hashes
from opcorr.plan.files import pair_hashes, prior_hashes, scan_hashes, set_hashes
from opcorr.plan.fingerprints import SOURCE_ROOT, code_of, content_hash
from opcorr.plan.run import Run, stage

RUN = Run(workflow, config)
CONFIG, depends_on, heavy, light = RUN.config, RUN.depends_on, RUN.heavy, RUN.light
PAIR = pair_kind(CONFIG.operators.pair)
DESCENT = ["solver.kind", "solver.regulariser", "solver.l1", "solver.delta", "solver.step_size"]
DESCENT += ["solver.constraint"]


pathvars:
    run=f"results/{CONFIG.name}",
    set="<run>/seed-{seed}/{dataset}",
    shard="<run>/shards/{shard}-of-{shards}/seed-{seed}/{dataset}",


wildcard_constraints:
    **RUN.constraints,


def of_set(*keys):
    return [f"data.sets.{{dataset}}.{key}" for key in keys]


def kind(w):
    return CONFIG.data.sets[w.dataset].kind


def media_of(split):
    """No file, if the data set has the run's one medium."""
    file = "<run>/seed-{}/{}/media/{}.zarr"
    return branch(
        lambda w: bool(CONFIG.data.sets[w.dataset].media),
        lambda w: file.format(w.get("seed", CONFIG.seed), w.dataset, split.format(**w)),
    )


def recipe(w):
    return METHODS[w["method"]]


def trained(w):
    """The folder of the data set that a job's method learned from."""
    return f"<run>/seed-{w.get('seed', CONFIG.seed)}/{w.get('trained_on', w['dataset'])}"


def fitted_kernel(w):
    base = (FAMILIES[w.family] if w.get("family") else recipe(w)).base
    return f"<run>/fitted/{base}.zarr" if base in FITTED else []


def found_unknowns(w):
    base = (FAMILIES[w.family] if w.get("family") else recipe(w)).base
    return f"{trained(w)}/unknowns.safetensors" if base == "calibrated" else []


def has_data(w):
    """Whether the set's files hold the data, so that none are simulated."""
    return kind(w) in ("measurements", "pairs")


def last_rounds_model(w):
    last = int(w.round) - 1
    return f"<set>/train/{w.family}/round-{last}.safetensors" if last >= 0 else []


def later_rounds(dataset, family):
    """Stored pairs leave a surrogate no calls to spend on its iterates."""
    if FAMILIES[family].from_calls and CONFIG.data.sets[dataset].kind == "pairs":
        return 0
    return len(section_for(CONFIG, "training", dataset, family)["horizons"])


def training_images(w):
    return "<set>/data/train.zarr" if has_data(w) else "<set>/phantoms/train.zarr"


def iterates_so_far(w):
    return [f"<set>/iterates/{w.family}/round-{n + 1}.zarr" for n in range(int(w.round))]


def final_model(w):
    """Of the last round for a recursive method, and of round 0 for any other with networks."""
    if not (family := recipe(w).family):
        return []
    last = later_rounds(w.get("trained_on", w["dataset"]), family) if recipe(w).recursive else 0
    return f"{trained(w)}/train/{family}/round-{last}.safetensors"


def final_models(w):
    return [final_model({**w, "method": name}) for name in CONFIG.methods if METHODS[name].family]


def error_statistics(w):
    return f"{trained(w)}/aem/{without_prior(w.method)}.zarr" if recipe(w).aem else []


def tuning(w):
    origin = w.get("trained_on", w["dataset"])
    tuned_on = f"<run>/seed-{w.get('seed', CONFIG.seed)}/{w.get('tuned_on', w['dataset'])}"
    return f"{tuned_on}/tune/{without_prior(w.method)}/{origin}.zarr"


def priors_round(w, number):
    return f"{trained(w)}/priors/{without_prior(w.method)}/round-{number}.safetensors"


def final_prior(w):
    return priors_round(w, PRIOR_STAGES - 1) if recipe(w).prior else []


def priors_examples(w):
    """A surrogate has spent its calls, so its prior learns from data that it simulates itself."""
    if recipe(w).from_calls or recipe(w).is_accurate:
        return {"images": training_images(w)}
    return {"pairs": "<set>/data/train.zarr"}


def of_each_method(folder, name, seed=CONFIG.seed):
    return [f"<run>/seed-{seed}/{name}/{folder}/{m}/{name}/{name}.zarr" for m in CONFIG.methods]


def of_each_row(folder, seeds=(CONFIG.seed, *CONFIG.extra_seeds)):
    """A transfer has two rows: with the old lambda, and retuned."""
    rows = []
    for seed in seeds:
        rows += [row for name in CONFIG.datasets for row in of_each_method(folder, name, seed)]
        rows += [
            f"<run>/seed-{seed}/{t.dataset}/{folder}/{t.method}/{t.trained_on}/{tuned_on}.zarr"
            for t in CONFIG.transfer
            for tuned_on in (t.trained_on, t.dataset)
        ]
    return list(dict.fromkeys(rows))


def shared_instrument(w):
    """No file, if the scan learns its own or names a saved one."""
    name = (CONFIG.priors[w.prior] if w.get("prior") else RUN.scans[w.scan]).instrument
    return f"<run>/instruments/{name}.yaml" if name in CONFIG.instruments else []


def shared_prior(w):
    """No file, if the scan has none or names a saved one."""
    name = RUN.scans[w.scan].prior
    return f"<run>/priors/{name}.safetensors" if name in CONFIG.priors else []


def report_and_models(w):
    page = RUN.root / "report.html"
    logger.info(f"The report is {page}", extra={"report": page.absolute()})
    models = [
        f"<run>/models/{name}/{m}.safetensors"
        for name in CONFIG.datasets
        for m in CONFIG.methods
        if METHODS[m].learns and METHODS[m].is_cheap
        if not (METHODS[m].base in FITTED and CONFIG.data.sets[name].media)  # fitted to each
    ]
    priors = [f"<run>/priors/{name}.safetensors" for name in CONFIG.priors]
    return ["<run>/report.html", *models, *priors]
