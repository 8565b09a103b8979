"""Running the command that was asked for. Importing this loads the whole library."""

from argparse import Namespace

from geomstats_shrink._cli import atlas, compare, demo
from geomstats_shrink._cli.arguments import parse
from geomstats_shrink._cli.messages import collected_warnings, speaking
from geomstats_shrink._cli.output import output_folder
from geomstats_shrink._cli.run import Run


def execute(options: Namespace) -> str:
    """Write the results, and return the outcome in a line."""
    is_demo = options.command == "demo"
    with (
        speaking(options.quiet),
        collected_warnings(options.argv) as warnings,
        output_folder(options.output, options.overwrite, is_demo) as folder,
    ):
        if is_demo:
            return demo.run(folder, lambda argv: execute(parse([*argv, "--quiet"])))
        with Run(options, folder, warnings) as job:
            return (atlas if options.command == "atlas" else compare).run(job)
