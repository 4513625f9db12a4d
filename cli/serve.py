"""pcbr serve"""

from argparse import ArgumentParser, Namespace
from functools import partial

from pcbr.cli import display, options
from pcbr.gpu_kernels.choice import BACKEND_NAMES, BackendChoice, usable_cores
from pcbr.services.server import Settings, serve


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("dataset", type=options.path, metavar="DATASET")
    setting = partial(options.setting, parser)
    setting(
        "--listen",
        "port 0 picks a free one; default: 127.0.0.1:7001",
        type=options.address,
        default="127.0.0.1:7001",
        metavar="HOST:PORT",
    )
    setting("--backend", "default: auto", default="auto", **options.one_of(BACKEND_NAMES))
    setting(
        "--threads",
        "for the native back end; default: one per core",
        type=options.positive,
        default=usable_cores(),
        metavar="T",
    )
    setting(
        "--device",
        "the GPUs, which split the messages between them; default: 0",
        type=options.devices,
        default="0",
        metavar="N,N...|all",
    )


def run(arguments: Namespace) -> None:
    display.set_up_for_a_server()
    backend = BackendChoice(arguments.backend, arguments.threads, arguments.device)
    settings = Settings(arguments.dataset, arguments.listen, backend)
    serve(settings, lambda address: print(f"listening on {address}", flush=True))
