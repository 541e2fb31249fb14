"""Arguments, printing and exit codes."""

import argparse
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

import jax

from jaxekf import plots
from jaxekf.analysis.stability.report import stability
from jaxekf.analysis.stability.tails.probability import tail_probability
from jaxekf.cli import doctor, export
from jaxekf.cli.sources import find
from jaxekf.core.arguments.optional import optional
from jaxekf.core.version import VERSION
from jaxekf.engine.cpu.folders import caching
from jaxekf.plots import gallery
from jaxekf.studies.monte_carlo import Interrupted, monte_carlo
from jaxekf.studies.storage import archive
from jaxekf.studies.study import Study, load
from jaxekf.systems import BY_NAME
from jaxekf.tables import printable

_EXPORTS = {
    ".csv": Study.to_csv,
    ".md": lambda study, path: path.write_text(study.to_markdown() + "\n", encoding="utf-8"),
    ".tex": lambda study, path: path.write_text(study.to_latex() + "\n", encoding="utf-8"),
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxekf", description="Study extended Kalman filters, in float64."
    )
    parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(required=True, metavar="command")
    for name, action, runs, summary in (
        ("study", _study, 1000, "compare filters by Monte Carlo"),
        ("stability", _stability, 50, "check the stability theorem's assumptions"),
        ("tail", _tail, None, "estimate the probability of a large error, however small"),
    ):
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(action=action)
        command.add_argument("source", help=f"a .py file, or one of: {', '.join(BY_NAME)}")
        if runs is not None:
            command.add_argument("--runs", type=int, default=runs, help="default: %(default)s")
        command.add_argument("--steps", type=int, help="default: the experiment's")
        command.add_argument("--seed", type=int, default=0, help="default: %(default)s")
        command.add_argument("--filter", metavar="NAME", help="only this filter")
        command.add_argument(
            "--plot", metavar="DIR", type=Path, help="write pictures to this folder"
        )
    study = commands.choices["study"]
    study.add_argument(
        "--out",
        metavar="FILE",
        type=Path,
        help="save as .npz, which is also the checkpoint, or export as .csv, .md or .tex",
    )
    study.add_argument(
        "--resume",
        metavar="FILE",
        type=Path,
        nargs="?",
        const=True,
        help="continue or extend this .npz, by default that of --out",
    )
    tail = commands.choices["tail"]
    tail.add_argument("--threshold", type=float, help="default: the experiment's divergence")
    tail.add_argument("--when", choices=("ever", "last"), default="ever", help="default: ever")
    tail.add_argument("--precision", type=float, default=0.25, help="default: %(default)s")
    tail.add_argument("--max-seconds", type=float, default=600, help="default: %(default)s")
    tail.add_argument("--most-likely", action="store_true", help="also find the likeliest failure")
    export.add_command(commands)
    summary = "compare and time this machine's backends, for a bug report"
    check = commands.add_parser("doctor", help=summary, description=summary)
    check.set_defaults(action=_doctor)
    check.add_argument("systems", nargs="*", help=f"default: {', '.join(doctor.SYSTEMS)}")
    check.add_argument("--runs", type=int, default=1024, help="default: %(default)s")
    for command in commands.choices.values():
        command.add_argument(
            "--no-cache", action="store_true", help="neither keep kernels on disk nor use kept ones"
        )
    check.set_defaults(no_cache=True)  # it times the compiling
    return parser


def _prepare_plots(folder: Path | None) -> None:
    if folder is not None:
        optional("matplotlib.figure", "plot")
        folder.mkdir(parents=True, exist_ok=True)


def _write_plots(folder: Path, pictures: Iterable[gallery.Picture]) -> None:
    count = len([gallery.write(folder, picture) for picture in pictures])
    print(f"Wrote {count} pictures to {folder}", file=sys.stderr)


def _checkpoint(out: Path | None, resume: Path | bool | None) -> Path | None:
    """The file that the study keeps as it goes. Nothing that exists is overwritten unasked."""
    archive_path = out if out is not None and out.suffix not in _EXPORTS else None
    if resume is True and archive_path is None:
        raise ValueError("--resume needs a file, or --out FILE.npz")
    if isinstance(resume, Path) and not resume.is_file():
        raise FileNotFoundError(f"there is no study {resume} to resume")
    checkpoint = resume if isinstance(resume, Path) else archive_path
    if out is not None:
        archive.check_writable(out)
        if out.exists() and not (resume and out == checkpoint):
            raise FileExistsError(
                f"{out} exists. Choose another name{', or pass --resume' if archive_path else ''}."
            )
    return checkpoint


def _study(options: argparse.Namespace) -> None:
    experiment = find(options.source, options.steps)
    checkpoint = _checkpoint(options.out, options.resume)
    _prepare_plots(options.plot)
    resuming = checkpoint is not None and checkpoint.exists()
    stored = (
        load(checkpoint).header
        if checkpoint and resuming
        else {"quantiles": options.plot is not None, "keep_runs": False}
    )
    study = monte_carlo(
        experiment,
        options.filter,
        runs=options.runs,
        seed=options.seed,
        quantiles=stored["quantiles"],
        keep_runs=stored["keep_runs"],
        checkpoint=checkpoint,
    )
    print(study)
    if options.out not in (None, checkpoint):
        _EXPORTS.get(options.out.suffix, Study.save)(study, options.out)
    if options.plot is not None:
        _write_plots(options.plot, gallery.of_study(options.source, study))


def _stability(options: argparse.Namespace) -> None:
    experiment = find(options.source, options.steps)
    _prepare_plots(options.plot)
    names = experiment.names if options.filter is None else [options.filter]
    reports = [stability(experiment, name, runs=options.runs, seed=options.seed) for name in names]
    print("\n\n".join(map(str, reports)))
    if options.plot is not None:
        pictures: list[gallery.Picture] = [
            (f"error-bound-{i + 1}", [partial(plots.error_bound, report)])
            for i, report in enumerate(reports)
        ]
        _write_plots(options.plot, pictures)


def _tail(options: argparse.Namespace) -> None:
    experiment = find(options.source, options.steps)
    threshold = experiment.divergence if options.threshold is None else options.threshold
    if threshold is None:
        raise ValueError(f"{options.source} sets no divergence, so give the error's --threshold")
    _prepare_plots(options.plot)
    passed_on = ("filter", "when", "seed", "precision", "max_seconds")
    chosen = {name: getattr(options, name) for name in passed_on}
    with warnings.catch_warnings():  # the table has the same in its notes
        warnings.filterwarnings("ignore", "tail_probability for")
        odds = tail_probability(experiment, threshold, **chosen)
    print(odds, flush=True)
    pictures: list[gallery.Picture] = [("tail", [partial(plots.tail, odds)])]
    for place, (name, tail) in enumerate(odds.items() if options.most_likely else ()):
        try:
            failure = tail.most_likely()
        except (ValueError, RuntimeError) as error:
            print(f"jaxekf: {printable(name)}: {error}", file=sys.stderr)
        else:
            print(f"\n{failure}")
            pictures.append((f"failure-{place + 1}", [partial(plots.failure, failure)]))
    if options.plot is not None:
        _write_plots(options.plot, pictures)


def _doctor(options: argparse.Namespace) -> int:
    return 0 if doctor.report(options.systems or doctor.SYSTEMS, options.runs) else 1


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    if hasattr(sys.stdout, "reconfigure"):  # tables hold signs that not every console can show
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with caching(not options.no_cache):
            code = options.action(options) or 0
        sys.stdout.flush()
    except KeyboardInterrupt as stop:
        if isinstance(stop, Interrupted) and stop.study is not None:
            print(stop.study)
        print("jaxekf: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        print(f"jaxekf: {error}", file=sys.stderr)
        return 2
    return code
