"""The `nlmsb` command. It needs neither napari nor Qt."""

import argparse
import errno
import json
import logging
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from napari_nlmsb._arguments import build_parser, request_from
from napari_nlmsb.files._atomic import check_target
from napari_nlmsb.files._batch import Naming, check_not_an_input, expand
from napari_nlmsb.files._formats import open_image
from napari_nlmsb.files._recipe import checked, exact_request, read_request
from napari_nlmsb.files._stored import Stored
from napari_nlmsb.files._stream import Destination, denoise_to_file
from napari_nlmsb.methods._table import COMMON_DEFAULTS
from napari_nlmsb.noise._describe import describe_channels
from napari_nlmsb.pipeline._denoise import check_threads
from napari_nlmsb.pipeline._measuring import complete_plan
from napari_nlmsb.pipeline._plan import Plan, Request, outline_plan
from napari_nlmsb.pipeline._succession import suits_movies
from napari_nlmsb.pipeline._threads import Runner

__all__ = ["main"]

_FAILED, _MISUSED, _INTERRUPTED = 1, 2, 130
_CONNECT_SECONDS = 10


def _say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"The disk is full. {error.strerror}. Free some space, or write elsewhere."
    if isinstance(error, MemoryError) and not str(error):
        return "Memory ran out. Use fewer --threads, or allow more memory."
    expected = isinstance(error, OSError | ValueError | TypeError | MemoryError)
    return str(error) if expected else f"{type(error).__name__}: {error}"


class _Tally:
    """Reports failures by name, and lets the batch go on."""

    def __init__(self) -> None:
        self.failures = 0

    @contextmanager
    def trying(self, name: object) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.failures += 1
            _say(f"error: {name}: {_explain(error)}")

    def inputs(self, arguments: Sequence[str]) -> list[Path]:
        found: dict[Path, Path] = {}
        for argument in arguments:
            with self.trying(argument):
                found |= {path.resolve(): path for path in expand(argument)}
        return list(found.values())

    def each_series(
        self, paths: Sequence[Path], work: Callable[[Path, Stored, int, int], None]
    ) -> None:
        for path in paths:
            with self.trying(path):
                series = open_image(path)
                for index, stored in enumerate(series):
                    with self.trying(_title(path, index, len(series))):
                        work(path, stored, index, len(series))


def _title(path: Path, index: int, count: int) -> str:
    return f"{path} (series {index + 1})" if count > 1 else str(path)


def _outline(stored: Stored, request: Request) -> Plan:
    """Let the file fill in the axes and voxel size that the request leaves open."""
    known = replace(stored.calibration, axes=request.axes or stored.calibration.axes)
    settings = dict(request.settings or {})
    settings["voxel_size"] = settings.get("voxel_size") or known.voxel_size()
    return outline_plan(stored.data, replace(request, axes=known.axes, settings=settings))[1]


def _estimate(options: argparse.Namespace, tally: _Tally) -> None:
    request = checked(Request(axes=options.axes))

    def work(path: Path, stored: Stored, index: int, count: int) -> None:
        with Runner(1) as runner:
            plan = complete_plan(stored.data, _outline(stored, request), runner)
        if options.json:
            noise = [asdict(model) for model in plan.models]
            print(
                json.dumps(
                    {
                        "file": str(path),
                        "series": index + 1,
                        "axes": plan.layout.axes,
                        "noise": noise,
                    }
                )
            )
        else:
            print(
                f"{_title(path, index, count)}: axes {plan.layout.axes}, shape {plan.layout.shape}"
            )
            print(
                *(f"  {line}" for line in [*describe_channels(plan.models), *plan.notes()]),
                sep="\n",
            )

    tally.each_series(tally.inputs(options.inputs), work)


def _is_finished(path: Path, plan: Plan) -> bool:
    """Tell whether a result exists. Results appear whole, so only the recipe can differ."""
    if not path.exists():
        return False
    theirs, ours = read_request(path), checked(exact_request(plan))
    settings = {**COMMON_DEFAULTS, **(theirs.settings or {})}  # An older result lacks some.
    if replace(theirs, noise=theirs.noise if ours.noise else None, settings=settings) != ours:
        raise FileExistsError(
            f"{path} was made with other settings. Use --overwrite, or another output."
        )
    return True


def _could_use_frames(plan: Plan) -> bool:
    """Tell whether a movie is denoised frame by frame only because nobody said otherwise."""
    is_open = "along_time" not in plan.chosen and plan.layout.size("T") > 1
    return is_open and suits_movies(plan.method.name, plan.settings.get("operator"))


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs dask.distributed: pip install distributed") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS)
    except OSError:
        raise ValueError(f"No dask scheduler answers at {address}. Check that it runs.") from None


def _denoise(options: argparse.Namespace, tally: _Tally) -> None:
    request, threads = request_from(options), check_threads(options.threads)
    naming, inputs = Naming(options.output, options.format), tally.inputs(options.inputs)
    naming.check(inputs)
    claimed: dict[Path, Path] = {}
    may_hint = not options.quiet

    def work(path: Path, stored: Stored, index: int, count: int) -> None:
        nonlocal may_hint
        plan, output = _outline(stored, request), naming.path_for(path, index, count)
        check_not_an_input(output, inputs)
        if claimed.setdefault(output, path) != path:
            raise ValueError(
                f"Its result would be {output}, as that of {claimed[output]} is. Run them apart."
            )
        if options.skip_existing and _is_finished(output, plan):
            _say(f"{output}: already done")
            return
        if output.exists() and not options.overwrite:
            raise FileExistsError(f"{output} already exists. Use --skip-existing or --overwrite.")
        check_target(output, options.overwrite)
        plan.check_memory(0, threads)
        if may_hint and _could_use_frames(plan):
            may_hint = False
            _say(f"hint: {path.name} is a movie. For less noise, add --set along_time=true")
        output.parent.mkdir(parents=True, exist_ok=True)
        dtype = np.dtype(
            stored.data.dtype.newbyteorder("=") if options.dtype == "input" else options.dtype
        )
        target = Destination(output, naming.format_for(path), dtype, options.overwrite)
        label = f"[{inputs.index(path) + 1}/{len(inputs)}] {path.name}"
        style = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
        with (
            tqdm(
                total=1.0, desc=label, bar_format=style, leave=False, disable=options.quiet
            ) as bar,
            Runner(threads, lambda done: bar.update(done - bar.n)) as runner,
        ):
            plan = complete_plan(stored.data, plan, runner)
            denoise_to_file(plan, stored.data, stored.calibration, target, runner, client)
        for note in plan.notes():
            _say(f"note: {_title(path, index, count)}: {note}")
        if not options.quiet:
            print(output, flush=True)

    with _cluster(options.scheduler) as client:
        tally.each_series(inputs, work)


@contextmanager
def _stopping_tidily() -> Iterator[None]:
    """Treat a job scheduler's stop signal as Ctrl-C, so that partial files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    options, tally = build_parser().parse_args(arguments), _Tally()
    logging.getLogger("tifffile").addHandler(logging.NullHandler())  # Damage is reported by name.
    try:
        with _stopping_tidily():
            {"denoise": _denoise, "estimate": _estimate}[options.command](options, tally)
    except KeyboardInterrupt:
        _say("Interrupted. Only finished files are kept. Use --skip-existing to resume.")
        return _INTERRUPTED
    except (OSError, TypeError, ValueError) as error:
        _say(f"error: {_explain(error)}")
        return _MISUSED
    if tally.failures:
        _say(f"{tally.failures} input(s) failed.")
    return _FAILED if tally.failures else 0


if __name__ == "__main__":
    sys.exit(main())
