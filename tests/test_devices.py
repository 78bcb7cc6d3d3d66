"""What opcorr does with a GPU, against a stand-in. tests/test_gpu.py needs a real one."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import test_sound_speed as bodies
from gpu_stand_in import CUDA, StandInGpu
from helpers import relative
from opcorr import Acoustics, InputError, Model, Operator, dot_test, load_model, runtime
from opcorr.acoustics.waves import stepper
from opcorr.evaluation.summary import read_table
from opcorr.gpu import sharing
from opcorr.io.records import read_record
from opcorr.operators.external import as_operator
from opcorr.operators.spaces import probe
from opcorr.plan import preflight
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Linear
from opcorr.stages import task
from plans import run_job, small_graph
from scanners import RATE, SPEED, VIEW, arc, record

MATRIX = torch.tensor(np.random.default_rng(0).normal(size=(14, 30)), dtype=torch.float32)


@pytest.fixture
def gpu(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("OPCORR_DEVICE", raising=False)
    sharing.own_gpu.cache_clear()
    with StandInGpu().install(monkeypatch) as mode:
        yield mode


def test_the_stand_in_keeps_cudas_rules(gpu):
    here, there = torch.ones(3), torch.ones(3, device="cuda")
    assert (there * here.sum())[torch.tensor([0])].is_cuda and here.to(there).cpu().is_cpu
    for forbidden in (lambda: here + there, there.numpy, lambda: here[there > 0]):
        with pytest.raises((RuntimeError, TypeError)):
            forbidden()


def test_a_family_of_media_runs_on_a_gpu(gpu, tmp_path):
    media = {"train": 2, "validation": 1, "test": 1}
    graph = small_graph(
        methods=["medium_recursive_plus_accurate"],
        geometry={"depth": 12, "lateral": 12, "samples": 4},
        data={"finer": 2, "sets": {"balls": {"train": 4, "media": media}}},
        training={"initial_steps": 1, "horizons": [], "batch_size": 2},
        solver={"steps": 2, "lambdas": [1e-3], "accurate_calls": 3},
    )
    table = read_table(run_job(graph.summary(), tmp_path, device="cuda"))
    assert (table["status"] == "ok").all() and gpu.operations


@pytest.mark.slow
def test_every_stage_runs_on_a_gpu_and_records_it(gpu, tmp_path):
    methods = ["accurate", "aem", "forward_recursive", "forward_adjoint", "fitted_local"]
    graph = small_graph(
        methods=[*methods, "conditioned_then_accurate"],
        geometry={"depth": 16, "lateral": 16, "samples": 12, "medium": "tissue"},
        data={"sets": {"balls": {"train": 16}}},
        training={"initial_steps": 2, "steps": 2},
        solver={"steps": 4},
    )
    table = read_table(run_job(graph.summary(), tmp_path, device="cuda"))
    on_cpu = read_table(run_job(graph.summary(), tmp_path / "cpu"))
    assert table["rel_l2"].to_numpy() == pytest.approx(on_cpu["rel_l2"].to_numpy(), rel=1e-3)
    trained = read_record(tmp_path / graph.train(0, "balls", "forward", 1).output)
    assert trained["device"] == "cuda:0 (Stand-in)"


@pytest.mark.parametrize("method", ["scanner", "backproject", "travel_time", "model"])
def test_commands_give_the_cpus_image(gpu, opcorr, monkeypatch, method):
    monkeypatch.setattr("opcorr.acoustics.instrument.offsets.STEPS", {2: 3})  # it is slow here
    monkeypatch.setattr("opcorr.reconstruction.timing.EXACT_SAMPLES", 0)
    np.save("y.npy", record(arc(32, 0, 360)))
    flags = ["--arc", "0.015,0,360", "--view", VIEW, "--dt", 1 / RATE, "--leave-out", 4]
    flags += ["--sound-speed", "auto" if method == "backproject" else SPEED, "--pixel", 2.5e-4]
    flags += ["--backproject"] if method == "backproject" else ["--operator", method, "--steps", 5]
    if method == "model":
        np.save("x.npy", np.pad(np.ones((8, 8)), 28))
        opcorr("simulate", "x.npy", "-o", "y.npy", "--force")
        np.save("y.npy", np.load("y.npy") + 0.5)
        flags = ["--model", "balls", "--steps", 5, "--check", "--dead-channels", 3]
    assert "computing on cuda (Stand-in)" in opcorr("reconstruct", "y.npy", "-o", "a.npy", *flags)
    opcorr("reconstruct", "y.npy", "-o", "b.npy", "--device", "cpu", *flags)
    assert relative(np.load("a.npy"), np.load("b.npy")) < 0.03


@pytest.mark.slow
def test_a_map_of_speeds_is_the_cpus(gpu):
    data = bodies.body(True)[0]
    found, expected = (bodies.solved(data, bodies.RING, "map", device=n) for n in ("cuda", "cpu"))
    assert relative(found.sound_speed, expected.sound_speed) < 1e-3 and gpu.operations


@pytest.mark.parametrize("home", ["cpu", "cuda"])
@pytest.mark.parametrize("form", ["functions", "subclass"])
def test_a_users_pair_works_wherever_its_tensor_lives(gpu, home, form):
    held = MATRIX.to(home)

    class Mine(Operator):
        def forward(self, x):
            return (x.flatten(1) @ held.T).view(-1, 2, 7)

        def adjoint(self, y):
            return (y.flatten(1) @ held).view(-1, 5, 6)

    functions = (lambda x: torch.mv(held, x.flatten()), lambda y: torch.mv(held.T, y))
    operator = as_operator(functions if form == "functions" else Mine((5, 6), (2, 7)), (5, 6))
    for device in (torch.device("cpu"), CUDA):
        matrix = operator.to(device).matrix()
        assert matrix.device == device and relative(matrix.cpu(), MATRIX) < 1e-6
        assert dot_test(operator) < 1e-5


def test_auto_falls_back_where_torch_has_no_kernels(gpu, caplog):
    gpu.has_kernels = False
    assert runtime.choose_device("auto").type == "cpu"
    assert "no kernel image is available for execution), so the CPU is used" in caplog.text
    with pytest.raises(InputError, match="cannot compute on the GPU"):
        runtime.choose_device("cuda")


def test_the_environment_variable_is_checked(gpu, monkeypatch):
    for value, kind in (("CPU", "cpu"), (" Cuda ", "cuda"), ("", "cuda")):
        monkeypatch.setenv("OPCORR_DEVICE", value)
        assert runtime.choose_device("auto").type == kind
    monkeypatch.setenv("OPCORR_DEVICE", "gpu0")
    with pytest.raises(InputError, match="OPCORR_DEVICE is 'gpu0'; choose auto, cpu or cuda"):
        preflight.check(small_graph().config)


def test_jobs_share_cards_by_their_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(sharing, "_held", [])
    monkeypatch.setattr(sharing, "time", SimpleNamespace(sleep=lambda _: 1 / 0))
    cards = {"a": 16000, "b": 16000}  # in shares of 2000 MB, of which CUDA takes half of one
    assert [sharing.claim(cards, need, tmp_path) for need in (500, 4000, 1000)] == [0, 1, 0]
    assert [sharing.claim(cards, need, tmp_path) for need in (11000, 7000, 0)] == [0, 1, 1]
    with pytest.raises(ZeroDivisionError):  # it has to wait
        sharing.claim(cards, 0, tmp_path)


def test_the_wait_for_a_gpu_is_not_counted(gpu, tmp_path, monkeypatch):
    clock, other_job = [0.0], []
    monkeypatch.setattr(sharing, "_held", other_job)
    sharing.claim({"GPU-1234": 1}, float("inf"), tmp_path / ".snakemake" / "opcorr")

    def wait(seconds):
        clock[0] += 1000
        while other_job:
            other_job.pop().release()

    monkeypatch.setattr(sharing, "time", SimpleNamespace(sleep=wait))
    monkeypatch.setattr(task, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    costs = read_record(run_job(small_graph().calibrate(), tmp_path, device="auto"))["costs"]
    assert clock[0] == 1000 and costs["operators.zarr"][0] == 0


@pytest.mark.parametrize("name", ["balls", "uncorrected"])
def test_the_solver_never_waits(gpu, name):
    def last_image(device):
        model = load_model("balls", device=device)
        method = model.method if name == "balls" else model.method.linear
        y = model.approximate.forward(probe((64, 64), model.approximate.device, 2).abs())
        states = replace(model.descent, restarts=True).iterate(method, y, model.start(y), 1e-3, 9)
        next(states)
        waits, (*_, last) = gpu.waits, states
        assert gpu.waits == waits
        return last.x.cpu()

    assert relative(last_image("cuda"), last_image("cpu")) < 0.02


def test_a_full_gpu_takes_fewer_frames_or_says_so(monkeypatch):
    operator = Acoustics((8, 8), 8).accurate()
    model = Model(Linear(operator, 2.0), operator, None, Descent(), 1e-3, 5, None)
    y = operator.forward(probe((8, 8), operator.device, 5).abs())
    expected, plain, room = model.reconstruct(y, steps=5), operator.adjoint, [2]

    def adjoint(batch):
        if len(batch) > room[0]:
            raise torch.OutOfMemoryError
        return plain(batch)

    monkeypatch.setattr(operator, "adjoint", adjoint)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda: (1e8, 16e9))
    assert relative(model.reconstruct(y, steps=5), expected) < 1e-5
    room[0] = 0
    with pytest.raises(InputError, match=r"ran out of memory: of its 16\.0 GB"):
        model.reconstruct(y, steps=5)


def test_the_stepper_takes_a_large_batch_in_chunks(gpu, monkeypatch):
    operator, x = Acoustics((8, 8), 3).stepper(), probe((8, 8), torch.device("cpu"), 40)
    expected = operator(x)
    monkeypatch.setattr(stepper, "GPU_CHUNK_PIXELS", 4 * 48**2)
    assert relative(operator.to(CUDA)(x.to(CUDA)).cpu(), expected) < 1e-6
    assert gpu.largest <= 2 * stepper.GPU_CHUNK_PIXELS


def test_the_dot_test_and_the_jobs_run_without_tf32(gpu, tmp_path, monkeypatch):
    seen, convolutions = [], torch.backends.cudnn.conv

    def noting(x):
        seen.append(convolutions.fp32_precision)
        return x

    operator = as_operator((noting, noting), (2, 2))
    seen.clear()
    dot_test(operator)
    monkeypatch.setattr("opcorr.stages.calibrate.is_mirror_symmetric", noting)
    run_job(small_graph().calibrate(), tmp_path)
    assert seen[8:] and set(seen) == {"ieee"} and convolutions.fp32_precision == "tf32"
